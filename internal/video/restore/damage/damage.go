// Package damage makes a video lose chosen frames and conceals them, as a pool would, for tests and benchmarks.
package damage

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
	"github.com/apprfs/apprfs/internal/video/conceal"
	"github.com/apprfs/apprfs/internal/video/restore"
)

// Clip is a video small enough to hold in memory.
type Clip struct {
	Data      []byte
	Container string
	Frames    int64
	// Delta is the frames that can be lost, each track's in decoding order.
	Delta []Frame

	window *classify.Window
}

// Frame is a delta frame.
type Frame struct {
	framemap.Frame
	Track int
	GOP   int // counting those that have delta frames, in all tracks
}

// Open maps a video. It fails if a pool would not split it.
func Open(data []byte) (*Clip, error) {
	m, err := classify.Scan(bytes.NewReader(data), int64(len(data)), nil)
	if err != nil {
		return nil, err
	}
	if m.Reason != "" {
		return nil, fmt.Errorf("a pool would not split it: %s", m.Reason)
	}
	c := &Clip{Data: data, Container: m.Container, Frames: m.Frames, window: m.Window(classify.Span{Len: int64(len(data))})}
	for i, g := range c.window.Layout().Groups {
		for _, f := range g.Frames {
			if slices.ContainsFunc(f.Units, func(u framemap.Unit) bool { return u.Keep < u.Len }) {
				c.Delta = append(c.Delta, Frame{f, g.Track, i})
			}
		}
	}
	return c, nil
}

// Video returns the clip, or a damaged copy of it, as package restore takes it.
func (c *Clip) Video(data []byte) restore.Video {
	return restore.Video{Content: io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data))), Container: c.Container, Frames: c.Frames}
}

// Allowance returns what a pool of six disks, at parities 3 and 1, gives the clip's sketch.
func (c *Clip) Allowance() restore.Allowance {
	split := restore.Split{Maps: int64(len(c.window.Encode())), KeyCost: 6.0 / 3, DeltaCost: 6.0 / 5}
	for _, s := range c.window.Delta() {
		split.Delta += s.Len
	}
	split.Key = int64(len(c.Data)) - split.Delta
	return split.Allowance()
}

// Lose returns the concealed video that is left without the delta bytes of the frames' units.
func (c *Clip) Lose(frames []Frame) ([]byte, []restore.Lost, error) {
	src := &source{Reader: bytes.NewReader(c.Data)}
	concealed := slices.Clone(c.Data)
	for _, f := range frames {
		for _, u := range f.Units {
			for p := range framemap.Pieces(f.Runs, u.Off+u.Keep, u.Len-u.Keep) {
				src.lost = append(src.lost, classify.Span{Off: p.Off, Len: int64(p.Len)})
				clear(concealed[p.Off:][:p.Len])
			}
		}
	}
	slices.SortFunc(src.lost, func(a, b classify.Span) int { return cmp.Compare(a.Off, b.Off) })
	err := conceal.Patch(c.window, src, concealed, 0)
	return concealed, restore.LostIn(c.window, src), err
}

type source struct {
	*bytes.Reader
	lost []classify.Span // sorted and disjoint
}

func (s *source) Lost(span classify.Span) bool {
	i, _ := slices.BinarySearchFunc(s.lost, span.Off+1, func(l classify.Span, off int64) int { return cmp.Compare(l.End(), off) })
	return span.Len > 0 && i < len(s.lost) && s.lost[i].Off < span.End()
}

func (s *source) ReadAt(p []byte, off int64) (int, error) {
	if s.Lost(classify.Span{Off: off, Len: int64(len(p))}) {
		return 0, fmt.Errorf("the bytes at %d are lost", off)
	}
	return s.Reader.ReadAt(p, off)
}
