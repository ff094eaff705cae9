package classify

import (
	"cmp"
	"iter"
	"slices"
)

// maxIndex bounds a moov box, which is read whole. That of a three-hour film has about 10 MiB.
const maxIndex = 96 << 20

func sniffMP4(head []byte) bool {
	if len(head) < 8 {
		return false
	}
	switch string(head[4:8]) {
	case "ftyp", "moov", "mdat":
		return true
	case "free", "skip", "wide", "pnot": // old QuickTime files; the size tells them from text
		return head[0] == 0
	}
	return false
}

// fileBox is a top-level box. It may claim to end past the file.
type fileBox struct {
	kind           string
	off, body, end int64
}

func readBox(in *reader, off int64) (b fileBox, ok bool) {
	c := cursor{rest: in.peek(off, 16)}
	size := c.uint(4)
	b = fileBox{kind: string(c.take(4)), off: off, body: off + 8}
	switch size {
	case 0:
		size = in.finalSize() - off
	case 1:
		size = c.uint(8)
		b.body = off + 16
	}
	b.end = off + size
	for _, ch := range []byte(b.kind) {
		if ch < ' ' {
			return b, false
		}
	}
	return b, !c.short && b.end >= b.body
}

// boxes yields the boxes in b, up to the first that does not fit.
func boxes(b []byte) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for c := (cursor{rest: b}); len(c.rest) >= 8; {
			size, kind := c.uint(4)-8, c.take(4)
			if size == 1-8 {
				size = c.uint(8) - 16
			}
			if size < 0 || size > int64(len(c.rest)) || !yield(string(kind), c.take(int(size))) {
				return
			}
		}
	}
}

// child returns the body of the first box along a path of types, or nil.
func child(b []byte, path ...string) []byte {
	if len(path) == 0 {
		return b
	}
	for kind, body := range boxes(b) {
		if kind == path[0] {
			return child(body, path[1:]...)
		}
	}
	return nil
}

// fullBox opens a box that starts with a version and flags. width is that of its time fields.
func fullBox(b []byte) (c *cursor, width int, flags int64) {
	c = &cursor{rest: b}
	width = 4
	if c.uint(1) == 1 {
		width = 8
	}
	return c, width, c.uint(3)
}

func isPhoto(ftyp []byte) bool {
	for brand := range slices.Chunk(ftyp, 4) {
		switch string(brand) {
		case "heic", "heix", "heim", "heis", "hevc", "hevx", "mif1", "mif2", "msf1", "avif", "avis", "crx ":
			return true
		}
	}
	return false
}

type mp4Walker struct {
	*scan
	movie []*mp4Track
	// data lists the bodies of the mdat boxes that samples may lie in, in order.
	data []Span
	// lastChunk is where the tracks other than video end.
	lastChunk int64
}

func walkMP4(s *scan) {
	w := &mp4Walker{scan: s}
	var moov []byte
	off, fragmented, cut := int64(0), false, false
	for {
		b, ok := readBox(s.in, off)
		if !ok || b.kind == "moof" {
			break
		}
		if b.kind == "mdat" && s.in.wait != nil && !fragmented && !s.indexed && !w.walkAhead(moov, b) {
			return
		}
		if !s.in.holds(b.end, 0) {
			cut = b.kind == "mdat" || b.kind == "moov"
			break
		}
		switch size := b.end - b.body; {
		case b.kind == "ftyp" && isPhoto(s.in.peek(b.body, int(min(size, 256)))):
			s.refuse(reasonPhoto)
			return
		case b.kind == "moov" && size > maxIndex, b.kind == "mdat" && len(w.data) == maxUnits<<8:
			s.refuse(reasonTooLarge)
			return
		case b.kind == "moov" && moov == nil:
			moov = s.in.load(b.body, int(size))
			fragmented = child(moov, "mvex") != nil
		case b.kind == "mdat":
			w.data = append(w.data, Span{b.body, size})
		}
		off = b.end
	}
	switch {
	case moov == nil:
		s.refuse(reasonNoIndex)
	case cut && !fragmented:
		s.refuse(reasonCutOff)
	case s.indexed:
		if !s.in.holds(w.lastChunk, 0) {
			s.refuse(reasonCutOff)
		}
	case w.readMovie(moov):
		if s.resumed == nil {
			w.walkTables()
		}
		if fragmented && s.refusal == "" {
			w.walkFragments(off)
		}
	}
}

// walkAhead maps the first mdat box of a growing file as it arrives, and reports whether that went well. If the
// index comes later, or has samples in further boxes, only a scan of the whole file can tell.
func (w *mp4Walker) walkAhead(moov []byte, mdat fileBox) bool {
	w.indexed = true
	if moov == nil {
		w.refuse(reasonNoIndex)
	} else if w.data = []Span{{mdat.body, mdat.end - mdat.body}}; !w.readMovie(moov) {
		w.refuse(reasonNoTrack)
	} else {
		w.walkTables()
	}
	return w.refusal == ""
}

// mp4Sample is a sample of a video track.
type mp4Sample struct {
	Span
	time    int64 // of presentation, in the track's ticks
	decoded int64 // of decoding
	number  int64 // in the track's table, from 1; 0 in a fragment
	entry   int64 // sample description, from 1
	sync    bool
}

// sampleSource yields a video track's samples in decoding order.
type sampleSource struct {
	track *mp4Track
	next  func() (mp4Sample, bool)
	head  mp4Sample
}

// merge maps the video samples in file order. others are the bytes of all other tracks. It returns
// the first sample that is not sound and why, or "".
func (w *mp4Walker) merge(sources []*sampleSource, others []Span) (stop int64, reason string) {
	slices.SortFunc(others, func(a, b Span) int { return cmp.Compare(a.Off, b.Off) })
	sources = slices.DeleteFunc(sources, func(s *sampleSource) bool { return !w.advance(s) })
	data, end := w.data, int64(0)
	for len(sources) > 0 {
		first := 0
		for i, s := range sources {
			if s.head.Off < sources[first].head.Off {
				first = i
			}
		}
		src := sources[first]
		sm := src.head
		for len(data) > 0 && data[0].End() <= sm.Off {
			data = data[1:]
		}
		for len(others) > 0 && others[0].End() <= sm.Off {
			others = others[1:]
		}
		switch {
		case !w.in.holds(sm.Off, sm.Len):
			return end, reasonCutOff
		case len(data) == 0 || sm.Off < data[0].Off || sm.End() > data[0].End():
			return end, reasonBadIndex
		case sm.Off < end || len(others) > 0 && others[0].Off < sm.End():
			return end, reasonOverlap
		case sm.Off >= w.m.Start && !src.track.add(sm):
			return sm.Off, reasonBadSamples
		}
		end = sm.End()
		w.walked = sm.End()
		if !w.advance(src) {
			sources = slices.Delete(sources, first, first+1)
		}
	}
	if w.steps < 0 {
		return end, reasonBadIndex
	}
	return end, ""
}

// advance moves to the source's next sample that has any bytes.
func (w *mp4Walker) advance(s *sampleSource) (ok bool) {
	for w.steps >= 0 {
		if s.head, ok = s.next(); !ok || s.head.Len > 0 {
			return ok
		}
		w.steps--
	}
	return false
}
