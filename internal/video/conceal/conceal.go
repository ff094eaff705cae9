// Package conceal puts valid stand-in frames, of the same size, in place of a video's lost frames.
// A stand-in depends only on its frame and on what is lost, never on how reads or windows are cut.
// It reads only through the Source that it is given.
package conceal

import (
	"fmt"
	"iter"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// Source is a damaged file.
type Source interface {
	// Lost reports whether any byte of s is unreadable. It does no I/O, gives the same answer each
	// time, and works for any part of the file.
	Lost(s classify.Span) bool
	// ReadAt reads exact bytes, and fails if any is lost.
	ReadAt(p []byte, off int64) (int, error)
}

// Patch overwrites, in p, the frames that must be replaced. p holds the file's bytes from off, within
// w's span: exact where they survive, zeros where they are lost. It fails only if src does.
func Patch(w *classify.Window, src Source, p []byte, off int64) error {
	s := classify.Span{Off: off, Len: int64(len(p))}
	for f, u := range replaced(w, src, s) {
		head, err := readHead(src, f, u)
		if err != nil {
			return fmt.Errorf("read the header of the frame at byte %d: %w", f.Start(), err)
		}
		data := standIn(w.Layout().Configs[u.Config], u, head)
		for piece := range framemap.Pieces(f.Runs, u.Off, u.Len) {
			if from, to := max(piece.Off, off), min(piece.Off+int64(piece.Len), s.End()); from < to {
				copy(p[from-off:to-off], data[piece.At+int(from-piece.Off):])
			}
		}
	}
	return nil
}

// Touches reports whether any byte of s belongs to a stand-in. That can be so where nothing in s, or
// even in w's span, is lost.
func Touches(w *classify.Window, src Source, s classify.Span) bool {
	for range replaced(w, src, s) {
		return true
	}
	return false
}

// Replacement is a frame that gets a stand-in for some of its units.
type Replacement struct {
	Track int
	Frame *framemap.Frame
	Units int
}

// Replaced yields those of w.
func Replaced(w *classify.Window, src Source) iter.Seq[Replacement] {
	return func(yield func(Replacement) bool) {
		layout := w.Layout()
		for _, g := range layout.Groups {
			for i := range g.Frames {
				r := Replacement{Track: g.Track, Frame: &g.Frames[i]}
				for range replacedUnits(layout, g.Start, r.Frame, src) {
					r.Units++
				}
				if r.Units > 0 && !yield(r) {
					return
				}
			}
		}
	}
}

// replacedUnits yields those of a frame whose group begins at start.
func replacedUnits(layout *framemap.Window, start int64, f *framemap.Frame, src Source) iter.Seq[framemap.Unit] {
	return func(yield func(framemap.Unit) bool) {
		frozen := unparsable(layout.Configs[f.Units[0].Config].Codec, start, f, src)
		if !frozen && !src.Lost(between(f.Start(), f.End())) {
			return
		}
		for _, u := range f.Units {
			if (frozen || lost(src, f, u.Off, u.Len)) && !yield(u) {
				return
			}
		}
	}
}

// replaced yields the units that have bytes in s and get a stand-in.
func replaced(w *classify.Window, src Source, s classify.Span) iter.Seq2[*framemap.Frame, framemap.Unit] {
	return func(yield func(*framemap.Frame, framemap.Unit) bool) {
		layout := w.Layout()
		for _, g := range layout.Groups {
			for i := range g.Frames {
				f := &g.Frames[i]
				if !f.Overlaps(s.Off, s.End()) {
					continue
				}
				for u := range replacedUnits(layout, g.Start, f, src) {
					if overlaps(f, u, s) && !yield(f, u) {
						return
					}
				}
			}
		}
	}
}

// unparsable reports whether a loss has made all of the frame useless, though it may have survived.
// start is where its group begins.
func unparsable(c bitstream.Codec, start int64, f *framemap.Frame, src Source) bool {
	switch c {
	case bitstream.VP8, bitstream.VP9, bitstream.AV1: // the entropy coder's state passes from frame to frame
		return src.Lost(between(start, f.End()))
	case bitstream.MPEG4: // a B picture needs the P picture before it, which may share its packet
		return f.Anchor.End > f.Anchor.Off && src.Lost(between(f.Anchor.Off, f.Anchor.End)) ||
			len(f.Units) > 1 && src.Lost(between(f.Start(), f.End()))
	}
	return false
}

func between(off, end int64) classify.Span { return classify.Span{Off: off, Len: end - off} }

func overlaps(f *framemap.Frame, u framemap.Unit, s classify.Span) bool {
	for p := range framemap.Pieces(f.Runs, u.Off, u.Len) {
		if p.Off < s.End() && p.Off+int64(p.Len) > s.Off {
			return true
		}
	}
	return false
}

// lost reports whether any of the n bytes at position from of the frame is lost.
func lost(src Source, f *framemap.Frame, from, n int) bool {
	for p := range framemap.Pieces(f.Runs, from, n) {
		if src.Lost(classify.Span{Off: p.Off, Len: int64(p.Len)}) {
			return true
		}
	}
	return false
}

// readHead returns the unit's key bytes, or nil if they are lost too.
func readHead(src Source, f *framemap.Frame, u framemap.Unit) ([]byte, error) {
	if lost(src, f, u.Off, u.Keep) {
		return nil, nil
	}
	head := make([]byte, u.Keep)
	for p := range framemap.Pieces(f.Runs, u.Off, u.Keep) {
		if n, err := src.ReadAt(head[p.At:p.At+p.Len], p.Off); n < p.Len {
			return nil, err
		}
	}
	return head, nil
}
