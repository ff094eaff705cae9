package remux

import (
	"iter"
	"math"
	"slices"
)

// fileBox is a top-level box. It may claim to end past the file.
type fileBox struct {
	kind           string
	off, body, end int64
	open           bool // it runs to the end of the file
}

func fileBoxes(o *output, off int64) iter.Seq[fileBox] {
	return func(yield func(fileBox) bool) {
		for {
			head := fields(o.peek(off, 16))
			size := head.uint(4)
			b := fileBox{kind: string(head.take(4)), off: off, body: off + 8, open: size == 0}
			switch size {
			case 0:
				size = o.src.Size() - off
			case 1:
				size = head.uint(8)
				b.body += 8
			}
			b.end = off + size
			if b.kind == "" || b.kind[0] < ' ' || b.end < b.body || !yield(b) {
				return
			}
			off = b.end
		}
	}
}

// boxes yields the boxes in b, each whole and as its body, up to the first that does not fit.
func boxes(b []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(whole, body []byte) bool) {
		for rest := b; len(rest) >= 8; {
			size, header := number(rest[:4]), int64(8)
			if size == 1 && len(rest) >= 16 {
				size, header = number(rest[8:16]), 16
			}
			if size < header || size > int64(len(rest)) || !yield(rest[:size], rest[header:size]) {
				return
			}
			rest = rest[size:]
		}
	}
}

func kindOf(box []byte) string { return string(box[4:8]) }

func newBox(kind string, parts ...[]byte) []byte {
	b := slices.Concat(append([][]byte{make([]byte, 4), []byte(kind)}, parts...)...)
	copy(b, bigEndian(int64(len(b)), 4))
	return b
}

// editBoxes returns b with each box that edit returns in place of the one it was given. nil keeps that one.
func editBoxes(b []byte, edit func(kind string, body []byte) []byte) (out []byte) {
	used := 0
	for whole, body := range boxes(b) {
		used += len(whole)
		if edited := edit(kindOf(whole), body); edited != nil {
			whole = edited
		}
		out = append(out, whole...)
	}
	return append(out, b[used:]...)
}

// find returns the body of the first box along a path, or nil.
func find(b []byte, path ...string) fields {
	if len(path) == 0 {
		return b
	}
	for whole, body := range boxes(b) {
		if kindOf(whole) == path[0] {
			return find(body, path[1:]...)
		}
	}
	return nil
}

// fullBox reads a box's version and flags. width is that of its times and offsets.
func (f *fields) fullBox() (width int, flags int64) {
	width = 4
	if f.uint(1) == 1 {
		width = 8
	}
	return width, f.uint(3)
}

type mp4Writer struct {
	*output
	all *edits
	// changes has, by track, the changed samples that the moov box lists, in order.
	changes  map[int64][]sampleChange
	moov     []byte
	fragment *fragment // the one whose samples are being written
}

func writeMP4(o *output, all *edits) {
	w := &mp4Writer{output: o, all: all, changes: map[int64][]sampleChange{}}
	var later []func()
	for b := range fileBoxes(o, 0) {
		o.copyTo(b.off)
		switch {
		case b.kind == "mdat":
			w.data(b)
		case b.end > o.src.Size():
		case b.kind == "moov" && w.moov == nil:
			later = append(later, w.movie(b))
		case b.kind == "moof":
			w.endFragment()
			w.beginFragment(b)
		case b.kind == "sidx" || b.kind == "mfra":
			later = append(later, func() { w.correctFragmentIndex(b) })
		}
	}
	w.endFragment()
	o.copyTo(o.src.Size())
	for _, correct := range later {
		correct()
	}
}

func (w *mp4Writer) data(b fileBox) {
	width := b.body - b.off
	// A fragment stays small, but a whole film may pass 4 GiB.
	if width == 8 && !b.open && w.fragment == nil {
		w.replace(b.body, bigEndian(1, 4), []byte(b.kind), make([]byte, 8))
		width = 16
	}
	for e := range w.all.before(b.end) {
		w.copyTo(e.Slot.Off)
		if !e.Changed {
			continue
		}
		w.replace(e.Slot.End, e.Data)
		change := sampleChange{e.Slot.Packet, e.From.Packet, e.PTS - e.DTS, uint32(len(e.Data)), e.key(), e.Redrawn}
		if change.delay < math.MinInt32 || change.delay > math.MaxInt32 {
			w.fail(layoutError("a frame's time is out of range"))
		}
		if id := e.Slot.Track.ID; e.Slot.Packet > 0 {
			w.changes[id] = append(w.changes[id], change)
		} else {
			w.fragment.change(w.output, e.Slot.Off, change)
		}
	}
	w.copyTo(b.end)
	size, at := make([]byte, width/2), w.moved(b.off)
	if width == 16 {
		at += 8
	}
	if !b.open {
		w.put(size, w.length(b.off, b.end-b.off))
		w.patch(at, size)
	}
}

// movie writes the moov box, or if samples follow it, leaves room. It returns what fills that room.
func (w *mp4Writer) movie(b fileBox) func() {
	w.moov = w.load(b.body, b.end)
	ahead := false
	for next := range fileBoxes(w.output, b.end) {
		if ahead = next.kind == "mdat"; ahead {
			break
		}
	}
	growth := w.mostGrowth()
	if !ahead || growth == 0 {
		w.replace(b.end, w.newMovie())
		return func() {}
	}
	const headers = 16 // of the box, and of the free one that takes what is left
	at, room := w.written, len(w.moov)+growth+headers
	w.replace(b.end, make([]byte, room))
	return func() {
		moov := w.newMovie()
		if len(moov)+8 > room {
			w.fail(layoutError("its tables do not agree on the number of samples"))
			return
		}
		w.patch(at, slices.Concat(moov, bigEndian(int64(room-len(moov)), 4), []byte("free")))
	}
}
