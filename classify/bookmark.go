package classify

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
	"github.com/apprfs/apprfs/internal/wire"
)

// Bookmark lets a scan go on where an earlier one ended. It is opaque, and at most 8 KiB long.
// nil means from the start, and so does one that does not parse or does not fit the file.
type Bookmark []byte

const (
	bookmarkVersion = 1
	maxBookmark     = 8 << 10
)

// fingerprint sums the bytes before end, to notice a bookmark that belongs to other content.
func fingerprint(in *reader, end int64) uint32 {
	n := min(end, 512)
	return crc32.ChecksumIEEE(in.peek(end-n, int(n)))
}

// deltaSoFar counts the delta bytes since the file's start, with those of the groups that are still open.
func (s *scan) deltaSoFar() int64 {
	delta := s.delta
	for _, t := range s.tracks {
		for _, u := range t.units {
			delta += int64(u.Len - u.Keep)
		}
	}
	return delta
}

func (s *scan) bookmark(state []int64) Bookmark {
	for _, t := range s.tracks {
		t.release()
	}
	var tracks []byte
	for _, t := range s.tracks {
		tracks = t.appendState(tracks)
	}
	delta := s.deltaSoFar()
	b := wire.Bytes([]byte{bookmarkVersion}, s.m.Container)
	b = wire.Uint(wire.Uint(b, s.m.End), fingerprint(s.in, s.m.End))
	b = wire.Uint(b, delta)
	b = wire.Bool(wire.Int(b, int64(s.origin)), s.originSeen)
	b = wire.Bool(b, s.originSet || delta > 0)
	b = wire.Uint(b, len(state))
	for _, v := range state {
		b = wire.Int(b, v)
	}
	b = append(wire.Uint(b, len(s.tracks)), tracks...)
	if len(b)+crc32.Size > maxBookmark {
		return nil
	}
	return binary.LittleEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
}

func (t *track) appendState(b []byte) []byte {
	var c bitstream.Config
	if t.parser != nil {
		c = t.parser.state()
	}
	b = framemap.AppendConfig(wire.Int(b, t.id), c)
	g := t.group
	for _, v := range []int64{t.frames, t.inter, t.stranded, int64(t.last), int64(t.step), g.frames, int64(g.time), g.start, g.anchor.Off, g.anchor.End} {
		b = wire.Int(b, v)
	}
	return wire.Bool(wire.Bool(wire.Uint(b, t.field), g.open), g.irregular)
}

// resume returns a scan that goes on from the bookmark, or a fresh one.
func resume(in *reader, container string, from Bookmark) *scan {
	s, body := newScan(in, container), len(from)-crc32.Size
	if body <= 0 || len(from) > maxBookmark || crc32.ChecksumIEEE(from[:body]) != binary.LittleEndian.Uint32(from[body:]) {
		return s
	}
	r := wire.NewReader(bytes.Clone(from[:body]))
	if wire.Read[int](r) != bookmarkVersion || string(r.Bytes()) != container {
		return s
	}
	start := wire.Read[int64](r)
	if start > in.size || wire.Read[uint32](r) != fingerprint(in, start) {
		return s
	}
	s.m.Start = start
	s.progress = progress{wire.Read[int64](r), readTime(r), r.Bool(), r.Bool()}
	for range r.Count() {
		s.resumed = append(s.resumed, r.Int())
	}
	for range r.Count() {
		t := s.track(r.Int(), framemap.ReadConfig(r))
		if t == nil {
			r.Fail()
			break
		}
		t.readState(r, start)
	}
	if r.End() != nil || len(s.resumed) == 0 || s.resumed[0] < 0 || s.resumed[0] > in.size+4 {
		return newScan(in, container)
	}
	return s
}

func readTime(r *wire.Reader) micros {
	return micros(readWithin(r, -framemap.MaxTime/4, framemap.MaxTime/4))
}

func readWithin(r *wire.Reader, low, high int64) int64 {
	v := r.Int()
	if v < low || v > high {
		r.Fail()
	}
	return v
}

func (t *track) readState(r *wire.Reader, end int64) {
	t.frames = readWithin(r, 0, end)
	t.inter = readWithin(r, 0, end)
	t.stranded = r.Int()
	t.last = readTime(r)
	t.step = readTime(r)
	g := &t.group
	g.frames = readWithin(r, 0, t.frames)
	g.time = readTime(r)
	g.start = readWithin(r, 0, end)
	g.anchor = framemap.Range{Off: readWithin(r, 0, end), End: readWithin(r, 0, end)}
	t.field = wire.Read[fieldState](r)
	g.open = r.Bool()
	g.irregular = r.Bool()
	if t.frames == 0 && (g.open || t.field != noField) || g.anchor.End > 0 && (g.start == 0 || g.anchor.Off < g.start) {
		r.Fail()
	}
}

// saved returns the i-th value that the walker gave to pause, or 0. The first is a file offset.
func (s *scan) saved(i int) int64 {
	if i < len(s.resumed) {
		return s.resumed[i]
	}
	return 0
}
