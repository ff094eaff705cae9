package syntax

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/apprfs/apprfs/internal/video/bitstream"
)

var startCode = []byte{0, 0, 1}

// split returns the units of a sample, without their start codes or lengths. None is empty.
func split(data []byte, lengthSize int) (units [][]byte) {
	if lengthSize == 0 {
		for at := bitstream.StartCode(data, 0); at >= 0 && at+3 < len(data); {
			start, end := at+3, len(data)
			if at = bitstream.StartCode(data, start+1); at >= 0 {
				end = at
			}
			units = append(units, data[start:end:end])
		}
		return units
	}
	for len(data) > lengthSize {
		var size int64
		for _, b := range data[:lengthSize] {
			size = size<<8 | int64(b)
		}
		data = data[lengthSize:]
		if size > int64(len(data)) {
			break
		}
		if size > 0 {
			units = append(units, data[:size:size])
		}
		data = data[size:]
	}
	return units
}

// splitNALs is split for H.264 and HEVC, where the zeros after a unit are no part of it.
func splitNALs(data []byte, lengthSize int) [][]byte {
	units := split(data, lengthSize)
	for i, u := range units {
		units[i] = bytes.TrimRight(u, "\x00")
	}
	return slices.DeleteFunc(units, func(u []byte) bool { return len(u) < 2 })
}

// join puts a start code before each unit.
func join(units ...[]byte) []byte {
	return bytes.Join(append([][]byte{nil}, units...), startCode)
}

// joinNALs reverses splitNALs.
func joinNALs(units [][]byte, lengthSize int) ([]byte, error) {
	var data []byte
	for _, u := range units {
		if lengthSize == 0 {
			data = append(data, 0, 0, 0, 1)
		} else if int64(len(u))>>(8*lengthSize) != 0 {
			return nil, fmt.Errorf("%w: it has %d bytes, and its length must fit in %d", ErrMisfit, len(u), lengthSize)
		}
		for i := lengthSize - 1; i >= 0; i-- {
			data = append(data, byte(len(u)>>(8*i)))
		}
		data = append(data, u...)
	}
	return data, nil
}

func hasUnit(units [][]byte, unit []byte) bool {
	return slices.ContainsFunc(units, func(u []byte) bool { return bytes.Equal(u, unit) })
}

// missing returns those of wanted that are not among units.
func missing(wanted, units [][]byte) [][]byte {
	return slices.DeleteFunc(slices.Clone(wanted), func(w []byte) bool { return hasUnit(units, w) })
}
