package framemap

import (
	"fmt"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/wire"
)

const version = 1

// A frame's flags.
const (
	isReference = 1 << iota
	hasAnchor
)

// Encode returns the stored form of w.
func (w *Window) Encode() []byte {
	b := wire.Uint(wire.Uint([]byte{version}, w.Off), w.Len)
	b = wire.Uint(b, len(w.Configs))
	for _, c := range w.Configs {
		b = AppendConfig(b, c)
	}
	b = wire.Uint(b, len(w.Groups))
	for i := range w.Groups {
		b = AppendGroup(b, &w.Groups[i])
	}
	return b
}

// Parse reverses Encode. The result shares b's memory.
func Parse(b []byte) (*Window, error) {
	r := wire.NewReader(b)
	if v := wire.Read[int](r); v > version {
		return nil, fmt.Errorf("frame map has version %d, and this release reads only %d: upgrade apprfs", v, version)
	} else if v != version {
		r.Fail()
	}
	w := &Window{Off: upTo[int64](r, MaxOffset), Len: upTo[int64](r, MaxOffset)}
	for n := r.Count(); n > 0 && more(r); n-- {
		c := ReadConfig(r)
		if !c.Codec.Valid() {
			r.Fail()
		}
		w.Configs = append(w.Configs, c)
	}
	for n := r.Count(); n > 0 && more(r); n-- {
		w.Groups = append(w.Groups, ReadGroup(r, len(w.Configs)))
	}
	if err := r.End(); err != nil {
		return nil, fmt.Errorf("frame map: %w", err)
	}
	return w, nil
}

// more ends a list whose record has run out or failed.
func more(r *wire.Reader) bool {
	if !r.More() {
		r.Fail()
	}
	return r.More()
}

func upTo[T wire.Integer](r *wire.Reader, limit T) T {
	v := wire.Read[T](r)
	if v > limit {
		r.Fail()
		return 0
	}
	return v
}

// AppendConfig appends the stored form of c.
func AppendConfig(b []byte, c bitstream.Config) []byte {
	b = wire.Uint(wire.Uint(wire.Uint(b, c.Codec), c.LengthSize), len(c.Sets))
	for _, set := range c.Sets {
		b = wire.Bytes(b, set)
	}
	return b
}

// ReadConfig reverses AppendConfig.
func ReadConfig(r *wire.Reader) bitstream.Config {
	c := bitstream.Config{Codec: upTo(r, bitstream.MPEG4), LengthSize: upTo(r, 4)}
	for n := r.Count(); n > 0 && more(r); n-- {
		c.Sets = append(c.Sets, r.Bytes())
	}
	return c
}

// AppendGroup appends the stored form of g.
func AppendGroup(b []byte, g *Group) []byte {
	b = wire.Uint(wire.Uint(wire.Uint(b, g.Track), g.Start), g.Next)
	b = wire.Uint(wire.Int(b, int64(g.End)), len(g.Frames))
	off, index, time := g.Start, g.Next, g.End
	for i := range g.Frames {
		f := &g.Frames[i]
		b = wire.Int(wire.Int(b, f.Index-index), int64(f.Time-time))
		b = appendFlags(wire.Uint(wire.Uint(b, f.Duration), f.Lead), f, g.Start)
		index, time = f.Index, f.Time
		b = wire.Uint(b, len(f.Runs))
		for _, run := range f.Runs {
			b = wire.Uint(wire.Uint(wire.Uint(b, run.Off-off), run.Len), run.Count-1)
			if run.Count > 1 {
				b = wire.Uint(b, run.Stride-run.Len)
			}
			off = run.End()
		}
		b = wire.Uint(b, len(f.Units))
		at := 0
		for _, u := range f.Units {
			b = wire.Uint(wire.Uint(wire.Uint(b, u.Off-at), u.Keep), u.Len-u.Keep)
			b = wire.Uint(wire.Uint(b, u.Config), u.Blocks)
			at = u.Off + u.Len
		}
	}
	return b
}

func appendFlags(b []byte, f *Frame, start int64) []byte {
	flags := 0
	if f.Reference {
		flags = isReference
	}
	if f.Anchor.End <= f.Anchor.Off {
		return wire.Uint(b, flags)
	}
	return wire.Uint(wire.Uint(wire.Uint(b, flags|hasAnchor), f.Anchor.Off-start), f.Anchor.End-f.Anchor.Off)
}

// ReadGroup reverses AppendGroup, for a window with that many configurations.
func ReadGroup(r *wire.Reader, configs int) Group {
	g := Group{Track: upTo(r, 1<<16), Start: upTo[int64](r, MaxOffset), Next: upTo[int64](r, MaxOffset)}
	g.End = readTime(r, 0)
	off, index, time := g.Start, g.Next, g.End
	for n := r.Count(); n > 0 && more(r); n-- {
		f := Frame{Index: index + r.Int(), Time: readTime(r, time)}
		f.Duration = upTo[Micros](r, 2*MaxTime)
		f.Lead = upTo[Micros](r, 2*MaxTime)
		flags := upTo(r, isReference|hasAnchor)
		f.Reference = flags&isReference != 0
		if flags&hasAnchor != 0 {
			f.Anchor.Off = g.Start + upTo[int64](r, MaxOffset)
			f.Anchor.End = f.Anchor.Off + upTo[int64](r, MaxOffset)
		}
		size := readRuns(r, &f, off)
		readUnits(r, &f, size, configs)
		if f.Index < 0 || f.Index >= g.Next || len(f.Runs) == 0 || len(f.Units) == 0 {
			r.Fail()
			break
		}
		off = f.End()
		index = f.Index
		time = f.Time
		g.Frames = append(g.Frames, f)
	}
	return g
}

func readTime(r *wire.Reader, base Micros) Micros {
	t := base + Micros(r.Int())
	if t < -MaxTime || t > MaxTime {
		r.Fail()
	}
	return t
}

func readRuns(r *wire.Reader, f *Frame, off int64) (size int) {
	for n := r.Count(); n > 0 && more(r); n-- {
		run := Run{Off: off + upTo[int64](r, MaxOffset), Len: upTo(r, MaxFrame), Count: upTo(r, MaxFrame) + 1}
		if run.Count > 1 {
			run.Stride = run.Len + upTo(r, MaxFrame)
		}
		off = run.End()
		if run.Len == 0 || run.Count > (MaxFrame-size)/run.Len || off > MaxOffset {
			r.Fail()
			break
		}
		size += run.Len * run.Count
		f.Runs = append(f.Runs, run)
	}
	return size
}

func readUnits(r *wire.Reader, f *Frame, size, configs int) {
	at := 0
	for n := r.Count(); n > 0 && more(r); n-- {
		u := Unit{Off: at + upTo(r, MaxFrame), Keep: upTo(r, MaxFrame)}
		u.Len = u.Keep + upTo(r, MaxFrame)
		u.Config = upTo(r, configs-1)
		u.Blocks = upTo(r, 1<<18)
		at = u.Off + u.Len
		if u.Len == 0 || at > size {
			r.Fail()
		}
		f.Units = append(f.Units, u)
	}
}
