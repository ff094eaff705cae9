package playback

import (
	"errors"
	"io"
	"slices"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/video/split"
)

// source is a damaged video as a conceal.Source. It must be used under a Store.Hold.
type source struct {
	io.ReaderAt
	parts *Parts
	ino   meta.Ino
	known []judgedExtent // the last few that were asked about
	err   error
}

type judgedExtent struct {
	meta.Located
	frames      *split.FrameMap
	data, delta stripe.Health
}

func (p *Player) source(ino meta.Ino) *source {
	return &source{ReaderAt: p.parts.Files.File(ino), parts: &p.parts, ino: ino}
}

// Lost reports whether any byte of a span cannot be read.
func (s *source) Lost(span classify.Span) bool {
	for off := span.Off; off < span.End(); {
		e, ok := s.at(off)
		if !ok {
			return false
		}
		part := e.Extent.Clip(off, span.End())
		if e.lost(part) {
			return true
		}
		off = part.End()
	}
	return false
}

func (e judgedExtent) lost(part meta.Extent) bool {
	if e.Kind != meta.Split {
		return e.DataIn.Placed() && e.data.Lost(part.Data.Off, part.Len)
	}
	key, delta := e.frames.Pieces(part)
	return e.DataIn.Placed() && e.data.Lost(key.Off, key.Len) || e.DeltaIn.Placed() && e.delta.Lost(delta.Off, delta.Len)
}

func (s *source) at(off int64) (judgedExtent, bool) {
	const kept = 4
	if i := slices.IndexFunc(s.known, func(e judgedExtent) bool { return e.Off <= off && off < e.End() }); i >= 0 {
		return s.known[i], true
	}
	var e judgedExtent
	err := s.parts.Files.Walk(s.ino, off, off+1, func(l meta.Located) (err error) {
		e.Located = l
		if l.DataIn.Placed() {
			e.data = s.parts.Store.Health(l.DataIn.Record)
		}
		if l.DeltaIn.Placed() {
			e.delta = s.parts.Store.Health(l.DeltaIn.Record)
		}
		if l.Kind == meta.Split {
			e.frames, err = s.parts.Joiner.FrameMap(l)
		}
		return err
	})
	if err != nil || e.Len == 0 {
		s.err = errors.Join(s.err, err)
		return e, false
	}
	s.known = append(s.known[max(0, len(s.known)-kept+1):], e)
	return e, true
}
