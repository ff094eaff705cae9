package remux

import (
	"encoding/binary"
	"math"
	"slices"
	"strings"
)

var little = binary.LittleEndian

type aviChunk struct {
	id        string
	off, size int64
}

type aviFrame struct {
	size uint32
	key  bool
}

type aviWriter struct {
	*output
	movie   int64              // where the first list of frames has its name
	changed map[int64]aviFrame // by the old offset of its chunk
}

func writeAVI(o *output, all *edits) {
	w := aviWriter{output: o, changed: map[int64]aviFrame{}}
	var lists, indexes []aviChunk
	for off := int64(0); ; {
		head := o.peek(off, 12)
		if len(head) < 8 || strings.ContainsFunc(string(head[:4]), func(r rune) bool { return r < ' ' || r > '~' }) {
			break
		}
		c, form := aviChunk{string(head[:4]), off, int64(little.Uint32(head[4:]))}, string(head[8:])
		if c.id == "RIFF" || c.id == "LIST" && slices.Contains([]string{"movi", "rec ", "hdrl", "strl"}, form) {
			if form == "movi" && w.movie == 0 {
				w.movie = off + 8
			}
			lists = append(lists, c)
			off += 12
			continue
		}
		if (c.id == "idx1" || c.id == "indx" || c.id[:2] == "ix") && off+8+c.size <= o.src.Size() {
			indexes = append(indexes, c)
		}
		o.copyTo(off)
		off += 8 + c.size + c.size%2
		for e := range all.before(off) {
			if e.Changed {
				size := uint32(len(e.Data))
				o.replace(off, little.AppendUint32([]byte(c.id), size), e.Data, make([]byte, size%2))
				w.changed[c.off] = aviFrame{size, e.key()}
			}
		}
	}
	o.copyTo(o.src.Size())
	for _, c := range lists {
		if c.size <= o.src.Size() { // else a recorder has yet to fill it in
			size := make([]byte, 4)
			w.put32(size, o.length(c.off+8, c.size))
			o.patch(o.moved(c.off)+4, size)
		}
	}
	for _, c := range indexes {
		index := o.load(c.off+8, c.off+8+c.size)
		if c.id == "idx1" {
			w.correctOldIndex(index)
		} else {
			w.correctIndex(index)
		}
		o.patch(o.moved(c.off)+8, index)
	}
}

func (w aviWriter) put32(field []byte, v int64) {
	if v < 0 || v > math.MaxUint32 {
		w.fail(layoutError("a part of it would pass AVI's limit of 4 GiB"))
	}
	little.PutUint32(field, uint32(v))
}

// correctOldIndex takes entries of id, flags, offset and size. Offsets count from the list or from the file's start.
func (w aviWriter) correctOldIndex(index []byte) {
	const entry, keyFlag = 16, 0x10
	base := w.movie
	if len(index) >= entry && int64(little.Uint32(index[8:])) > w.movie {
		base = 0
	}
	for e := range slices.Chunk(index[:len(index)/entry*entry], entry) {
		off := int64(little.Uint32(e[8:]))
		w.put32(e[8:], w.length(base, off))
		if f, changed := w.changed[base+off]; changed {
			little.PutUint32(e[12:], f.size)
			e[4] &^= keyFlag
			if f.key {
				e[4] |= keyFlag
			}
		}
	}
}

// correctIndex takes one of OpenDML's, which lists either indexes or chunks.
func (w aviWriter) correctIndex(index []byte) {
	const header, ofIndexes, ofChunks, notKey = 24, 0, 1, 1 << 31
	if len(index) < header {
		return
	}
	width, kind, base := 4*int(little.Uint16(index)), index[3], int64(little.Uint64(index[12:]))
	if kind == ofChunks {
		little.PutUint64(index[12:], uint64(w.moved(base)))
	}
	list := fields(index[header:])
	for n := little.Uint32(index[4:]); n > 0 && width >= 8 && len(list) >= width; n-- {
		e := list.take(width)
		if kind == ofIndexes {
			little.PutUint64(e, uint64(w.moved(int64(little.Uint64(e)))))
			continue
		}
		off := int64(little.Uint32(e))
		chunk := base + off - 8
		w.put32(e, w.moved(chunk)+8-w.moved(base))
		if f, changed := w.changed[chunk]; changed && f.key {
			little.PutUint32(e[4:], f.size)
		} else if changed {
			little.PutUint32(e[4:], f.size|notKey)
		}
	}
}
