package remux

import (
	"bytes"
	"math"
	"slices"
)

const flvFirstTag, flvHeader, flvTrailer = 13, 11, 4

func writeFLV(o *output, all *edits) {
	for e := range all.before(o.src.Size()) {
		o.copyTo(e.Slot.Packet)
		if e.Changed {
			o.replace(e.Slot.End+flvTrailer, flvTag(o, e))
		}
	}
	o.copyTo(o.src.Size())
	correctFLVMetadata(o)
}

func flvTag(o *output, e *Edit) []byte {
	const enhanced, kindMask, delayed, undelayed = 0x80, 0x0f, 1, 3
	const frameMask, inter = 0x70, 0x20
	header, start := o.load(e.Slot.Packet, e.Slot.Packet+flvHeader), o.load(e.From.Packet+flvHeader, e.From.Off)
	if len(e.Data) == 0 || o.err != nil {
		return nil
	}
	if !e.key() {
		start[0] = start[0]&^frameMask | inter // it may have been marked as one that nothing refers to
	}
	if start[0]&enhanced != 0 && start[0]&kindMask == undelayed && e.PTS != e.DTS {
		start[0] = start[0]&^kindMask | delayed
		start = append(start, 0, 0, 0)
	}
	if start[0]&enhanced == 0 || len(start) == 8 {
		copy(start[len(start)-3:], bigEndian(e.PTS-e.DTS, 3))
	}
	size := int64(len(start) + len(e.Data))
	o.put(header[1:4], size)
	return slices.Concat(header, start, e.Data, bigEndian(flvHeader+size, flvTrailer))
}

// correctFLVMetadata corrects the file's size and its index of key frames, which are in its first tag.
func correctFLVMetadata(o *output) {
	const script, body = 18, flvFirstTag + flvHeader
	header := o.peek(flvFirstTag, flvHeader)
	if len(header) < flvHeader || header[0] != script {
		return
	}
	values := o.load(body, body+number(header[1:4]))
	// Each is a zero, for its type, and a double.
	correct := func(list fields, count int64) {
		for ; count > 0 && len(list) >= 9 && list[0] == 0; count-- {
			v := list.take(9)[1:]
			if old := math.Float64frombits(uint64(number(v))); old > 0 && old <= float64(o.src.Size()) {
				o.put(v, int64(math.Float64bits(float64(o.moved(int64(old))))))
			}
		}
	}
	for _, name := range []string{"\x00\x08filesize", "\x00\x14lastkeyframelocation"} {
		_, rest, _ := bytes.Cut(values, []byte(name))
		correct(rest, 1)
	}
	_, rest, _ := bytes.Cut(values, []byte("\x00\x0dfilepositions\x0a"))
	list := fields(rest)
	count := list.uint(4)
	correct(list, count)
	o.patch(body, values)
}
