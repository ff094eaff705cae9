package remux

import (
	"bytes"
	"hash/crc32"
	"math/bits"
	"slices"
)

// Matroska's element ids.
const (
	idSegment          = 0x18538067
	idSeekHead         = 0x114d9b74
	idSeek             = 0x4dbb
	idSeekPosition     = 0x53ac
	idCluster          = 0x1f43b675
	idTimestamp        = 0xe7
	idPosition         = 0xa7
	idPrevSize         = 0xab
	idSimpleBlock      = 0xa3
	idBlockGroup       = 0xa0
	idBlock            = 0xa1
	idCues             = 0x1c53bb6b
	idCuePoint         = 0xbb
	idCuePositions     = 0xb7
	idCueCluster       = 0xf1
	idCueRelativePlace = 0xf0
	idCRC              = 0xbf
)

// element is where one lies. One of unknown size ends at its body.
type element struct {
	id, off, body, end int64
	sized              bool
}

func vintWidth(b []byte) int {
	if len(b) == 0 {
		return 9
	}
	return bits.LeadingZeros8(b[0]) + 1
}

// parseElement reads the header at the start of b, which lies at off.
func parseElement(b []byte, off int64) (e element, ok bool) {
	idWidth := vintWidth(b)
	if idWidth > min(4, len(b)) {
		return e, false
	}
	width := vintWidth(b[idWidth:])
	if width > min(8, len(b)-idWidth) {
		return e, false
	}
	all := int64(1)<<(7*width) - 1
	size := number(b[idWidth:][:width]) & all
	e = element{id: number(b[:idWidth]), off: off, body: off + int64(idWidth+width), sized: size != all}
	e.end = e.body
	if e.sized {
		e.end += size
	}
	return e, true
}

func idBytes(id int64) []byte { return bytes.TrimLeft(bigEndian(id, 4), "\x00") }

// wideSize is a size in eight bytes, which any other can replace.
func wideSize(size int64) []byte { return bigEndian(1<<56|size, 8) }

func newElement(id int64, body []byte) []byte {
	width := 1
	for len(body) >= 1<<(7*width)-1 {
		width++
	}
	return slices.Concat(idBytes(id), bigEndian(1<<(7*width)|int64(len(body)), width), body)
}

// editChildren returns a master element's body with each child's body as edit returns it. A child for which that is
// nil is left out. A checksum is made anew.
func editChildren(body []byte, edit func(id int64, body []byte) []byte) []byte {
	out, summed := []byte{}, false
	for len(body) > 0 {
		e, ok := parseElement(body, 0)
		if !ok || e.end > int64(len(body)) {
			out = append(out, body...)
			break
		}
		if e.id == idCRC {
			summed = true
		} else if edited := edit(e.id, body[e.body:e.end]); edited != nil {
			out = append(out, newElement(e.id, edited)...)
		}
		body = body[e.end:]
	}
	if summed {
		return append(newElement(idCRC, little.AppendUint32(nil, crc32.ChecksumIEEE(out))), out...)
	}
	return out
}

// editAll edits the elements at the end of a path of ids.
func editAll(body []byte, edit func([]byte) []byte, path ...int64) []byte {
	if len(path) == 0 {
		return edit(body)
	}
	return editChildren(body, func(id int64, child []byte) []byte {
		if id != path[0] {
			return child
		}
		return editAll(child, edit, path[1:]...)
	})
}

// childOf returns the body of the last child with that id, or nil.
func childOf(body []byte, id int64) (child []byte) {
	editAll(body, func(b []byte) []byte { child = b; return nil }, id)
	return child
}
