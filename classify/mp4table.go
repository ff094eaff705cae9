package classify

import "github.com/apprfs/apprfs/internal/video/bitstream/framemap"

// maxChunks bounds the chunks of tracks other than video, which are held to check for overlaps.
const maxChunks = 4 << 20

// sampleTable walks a track's stbl box.
type sampleTable struct {
	offsets, layout, sizes, syncs *cursor
	times, reorder                runTable

	offsetWidth, sizeWidth int
	fixedSize              int64
	left                   int64 // samples
	number, chunk          int64 // of the last sample and chunk given, from 1
	perChunk, entry        int64
	inChunk, off           int64
	decoded                int64
}

// runTable is a list of counts and values, as in stts and ctts.
type runTable struct {
	*cursor
	left, value int64
}

func (t *runTable) next() int64 {
	for t.left == 0 && len(t.rest) > 0 {
		t.left, t.value = t.uint(4), int64(int32(t.uint(4)))
	}
	t.left--
	return t.value
}

// list opens a box that holds a count and that many items of a width.
func list(b []byte, width int64) *cursor {
	c, _, _ := fullBox(b)
	if n := c.uint(4) * width; n < int64(len(c.rest)) {
		c.rest = c.rest[:n]
	}
	return &cursor{rest: c.rest}
}

func openTable(stbl []byte) *sampleTable {
	t := &sampleTable{
		offsets: list(child(stbl, "stco"), 4), offsetWidth: 4, sizeWidth: 4,
		layout: list(child(stbl, "stsc"), 12), syncs: list(child(stbl, "stss"), 4),
		times: runTable{cursor: list(child(stbl, "stts"), 8)}, reorder: runTable{cursor: list(child(stbl, "ctts"), 8)},
	}
	if wide := child(stbl, "co64"); wide != nil {
		t.offsets = list(wide, 8)
		t.offsetWidth = 8
	}
	if compact := child(stbl, "stz2"); compact != nil {
		t.sizes, _, _ = fullBox(compact)
		t.sizeWidth = int(t.sizes.uint(4)&255) / 8
		t.sizes.short = t.sizeWidth != 1 && t.sizeWidth != 2
	} else {
		t.sizes, _, _ = fullBox(child(stbl, "stsz"))
		t.fixedSize = t.sizes.uint(4)
	}
	t.left = t.sizes.uint(4)
	return t
}

// complete reports whether the tables placed every sample that they counted.
func (t *sampleTable) complete() bool { return t.left == 0 && !t.sizes.short && !t.layout.short }

func (t *sampleTable) nextChunk() bool {
	if t.left == 0 || len(t.offsets.rest) < t.offsetWidth || t.sizes.short {
		return false
	}
	t.chunk++
	for len(t.layout.rest) >= 4 && bigEndian(t.layout.rest[:4]) <= t.chunk {
		t.layout.take(4)
		t.perChunk, t.entry = t.layout.uint(4), t.layout.uint(4)
	}
	t.off = t.offsets.uint(t.offsetWidth)
	t.inChunk = min(t.perChunk, t.left)
	return true
}

// take returns the bytes of the chunk's next n samples.
func (t *sampleTable) take(n int64) Span {
	s := Span{t.off, min(n*t.fixedSize&(1<<63-1), 1<<60)}
	for i := n; t.fixedSize == 0 && i > 0 && !t.sizes.short; i-- {
		s.Len += t.sizes.uint(t.sizeWidth)
	}
	t.off = s.End()
	t.inChunk -= n
	t.left -= n
	t.number += n
	return s
}

func (t *sampleTable) next() (mp4Sample, bool) {
	for t.inChunk == 0 {
		if !t.nextChunk() {
			return mp4Sample{}, false
		}
	}
	s := mp4Sample{Span: t.take(1), entry: t.entry, time: t.decoded + t.reorder.next(), decoded: t.decoded}
	s.number = t.number
	t.decoded += t.times.next()
	// Without an stss box every sample claims to be a key frame, which says nothing.
	for len(t.syncs.rest) >= 4 && bigEndian(t.syncs.rest[:4]) <= t.number {
		s.sync = t.syncs.uint(4) == t.number
	}
	return s, !t.sizes.short
}

// walkTables maps the samples that the moov box lists. Any flaw rules out the whole file.
func (w *mp4Walker) walkTables() {
	var sources []*sampleSource
	var others []Span
	tables := map[*mp4Track]*sampleTable{}
	size := w.in.size
	if w.indexed {
		size = framemap.MaxOffset // lastChunk is checked in the end
	}
	for _, t := range w.movie {
		table := openTable(t.table)
		if t.video != nil {
			sources = append(sources, &sampleSource{track: t, next: table.next})
			tables[t] = table
			continue
		}
		for table.nextChunk() {
			chunk := table.take(table.inChunk)
			if t.sound && table.fixedSize == 1 { // QuickTime counts sound samples here, not bytes
				chunk.Len = min(chunk.Len, 1)
			}
			switch {
			case chunk.Off < 0 || chunk.Off > size-chunk.Len:
				w.refuse(reasonCutOff)
				return
			case len(others) == maxChunks || !w.in.keep(20):
				w.refuse(reasonTooLarge)
				return
			case chunk.Len > 0:
				others = append(others, chunk)
				w.lastChunk = max(w.lastChunk, chunk.End())
			}
		}
		if t.sound && table.number > 0 {
			w.plays(t.delay)
		}
	}
	if _, reason := w.merge(sources, others); reason != "" {
		w.refuse(reason)
	}
	for t, table := range tables {
		t.decoded = table.decoded
		if !table.complete() {
			w.refuse(reasonBadIndex)
		}
	}
}
