// Package framemap is the form in which classify hands frames to the disk and to conceal.
// docs/video.md specifies its encoding. It does no I/O.
package framemap

import (
	"iter"

	"github.com/apprfs/apprfs/internal/video/bitstream"
)

// Limits of the format.
const (
	MaxFrame  = 32 << 20 // bytes in a frame
	MaxOffset = 1 << 60
	MaxTime   = 1 << 50
)

// Micros is a presentation time or a duration in microseconds.
type Micros int64

// Window lists the frames that overlap the file bytes [Off, Off+Len).
type Window struct {
	Off, Len int64
	Configs  []bitstream.Config
	Groups   []Group
}

// Group is a GOP, or those of its frames that overlap a window. The leading frames of an open GOP
// count as the last of the group before, which they depend on and which they follow on screen.
type Group struct {
	Track  int    // among the file's video tracks
	Start  int64  // file offset of the first unit of the whole group
	Next   int64  // index of the frame after its last
	End    Micros // when its last picture leaves the screen
	Frames []Frame
}

// Frame is a non-key frame. Its bytes, from its first unit to its last, are those of Runs in order.
type Frame struct {
	Index     int64 // in its track, in decoding order; two fields may share one
	Time      Micros
	Duration  Micros
	Lead      Micros // how long before Time a frame that is decoded after it is shown
	Reference bool   // other frames may be predicted from it
	// Anchor is the file range of an earlier frame without which this one cannot be parsed, or empty.
	Anchor Range
	Runs   []Run
	Units  []Unit
}

// Range is the file's bytes from Off up to End.
type Range struct{ Off, End int64 }

// Run is Count pieces of Len bytes, the first at Off and each Stride after the one before.
type Run struct {
	Off                int64
	Len, Count, Stride int
}

// End is the file offset after the last piece.
func (r Run) End() int64 { return r.Off + int64(r.Count-1)*int64(r.Stride) + int64(r.Len) }

// Unit is a part of a frame that is replaced as a whole: a slice or a picture.
type Unit struct {
	Off, Len int // within the frame's bytes
	Keep     int // how many of its first bytes are key; the rest are delta
	Config   int // index in the window's Configs
	Blocks   int // macroblocks in an H.264 slice; otherwise 0
}

// Piece is a stretch of a frame's bytes that is contiguous in the file.
type Piece struct {
	Off     int64 // in the file
	At, Len int   // At counts from the start of the range that was asked for
}

// Start is the file offset of the frame's first byte.
func (f *Frame) Start() int64 { return f.Runs[0].Off }

// End is the file offset after the frame's last byte.
func (f *Frame) End() int64 { return f.Runs[len(f.Runs)-1].End() }

// Overlaps reports whether the frame starts before end and ends after off.
func (f *Frame) Overlaps(off, end int64) bool { return off < end && f.Start() < end && f.End() > off }

// Pieces yields where the n bytes at position from of runs lie in the file.
func Pieces(runs []Run, from, n int) iter.Seq[Piece] {
	return func(yield func(Piece) bool) {
		skip, done := from, 0
		for _, r := range runs {
			if size := r.Len * r.Count; skip >= size {
				skip -= size
				continue
			}
			for i, in := skip/r.Len, skip%r.Len; i < r.Count; i, in = i+1, 0 {
				take := min(r.Len-in, n-done)
				if take <= 0 || !yield(Piece{r.Off + int64(i)*int64(r.Stride) + int64(in), done, take}) {
					return
				}
				done += take
			}
			skip = 0
		}
	}
}

// Extend adds n bytes at the file offset off, which must lie after all of runs.
func Extend(runs []Run, off int64, n int) []Run {
	if len(runs) > 0 {
		r := &runs[len(runs)-1]
		gap := off - r.End()
		switch {
		case r.Count == 1 && gap == 0:
			r.Len += n
			return runs
		case r.Count == 1 && r.Len == n && gap <= MaxFrame:
			r.Count = 2
			r.Stride = n + int(gap)
			return runs
		case r.Count > 1 && r.Len == n && gap == int64(r.Stride-n):
			r.Count++
			return runs
		}
	}
	return append(runs, Run{Off: off, Len: n, Count: 1})
}

// Slice appends to dst the runs that hold the n bytes at position from of runs.
func Slice(dst, runs []Run, from, n int) []Run {
	for p := range Pieces(runs, from, n) {
		dst = Extend(dst, p.Off, p.Len)
	}
	return dst
}
