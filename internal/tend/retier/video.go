package retier

import (
	"errors"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/tend/mover"
	"github.com/apprfs/apprfs/internal/video/split"
)

// split divides the proven part of a video between the key and the delta tier, keeping what is right already.
func (f *file) split() error {
	task := f.Scheduler.Progress.Begin("split", 0, f.frames.End-f.frames.Start)
	defer task.End()
	for at := f.frames.Start; at < f.frames.End; {
		found, err := f.DB.FirstExtents(f.ino, at, min(f.frames.End, at+split.MaxWindow))
		if err != nil || len(found) == 0 {
			return err
		} else if !f.watch.Intact() {
			return mover.ErrChanging
		}
		span, err := f.nextWindow(at, found)
		if err != nil {
			return err
		}
		span, allKey := f.keyRanges.cut(span)
		if span.Len > 0 {
			if err := f.splitWindow(span, allKey); err != nil {
				return err
			}
		}
		task.Advance(span.End() - at)
		at = span.End()
	}
	return nil
}

// nextWindow returns the first stretch of the extents that has to be split. It is empty if they are all right.
func (f *file) nextWindow(at int64, extents []meta.Located) (classify.Span, error) {
	span := classify.Span{Off: at}
	for _, l := range extents {
		right, err := f.isRight(l)
		// An extent that was clipped may turn out to be right, once all of its window is in view.
		clipped := l.Kind == meta.Split && l.End() < l.Window.Off+l.Window.Len
		switch {
		case err != nil:
			return span, err
		case right && span.Len == 0:
			span.Off = l.End()
		case right || clipped && span.Off > at:
			return span, nil
		default:
			span.Len = min(l.End()-span.Off, f.windowLimit())
		}
	}
	return span, nil
}

// isRight reports whether an extent is stored as the scan says it should be.
func (f *file) isRight(l meta.Located) (bool, error) {
	span := classify.Span{Off: l.Off, Len: l.Len}
	switch {
	case l.Kind == meta.Hole:
		return true, nil
	case l.Kind == meta.Inline || l.DataIn.Class != f.key:
		return false, nil
	case l.Kind == meta.Plain:
		return f.keyRanges.cover(f.frames.Window(span).Delta()), nil
	case l.Len != l.Window.Len || l.DeltaIn.Class != f.delta || f.keyRanges.touch(span):
		return false, nil
	}
	same := false
	err := f.Files.Walk(f.ino, l.Off, l.Off+1, func(now meta.Located) error {
		if !now.Equal(l.Extent) {
			return mover.ErrChanging
		}
		stored, err := f.Joiner.FrameMap(now)
		same = err == nil && stored.Layout().Drafts(f.frames.Window(span).Layout())
		return err
	})
	return same, err
}

func (f *file) splitWindow(span classify.Span, allKey bool) error {
	d := split.AllKey(span)
	if !allKey {
		d = split.Divide(f.frames.Window(span), f.Log)
	}
	if err := f.mover.Reserve(tiering.Need{Class: f.key, Bytes: d.KeyLen}, tiering.Need{Class: f.delta, Bytes: d.DeltaLen}); err != nil {
		return err
	} else if err := f.keepRoom(); err != nil {
		return err
	}
	return f.moveSpan(span, true, func(data []byte) meta.Extent {
		content := buffer.Runs{{Off: d.Off, Data: data}}
		var deltaPiece meta.Piece
		keyPiece := f.mover.Add(f.key, func(key *buffer.Slabs) {
			if d.DeltaLen == 0 {
				d.Store(key, nil, content)
			} else {
				deltaPiece = f.mover.Add(f.delta, func(delta *buffer.Slabs) { d.Store(key, delta, content) })
			}
		})
		return d.Extent(keyPiece, deltaPiece)
	})
}

// keepRoom compacts if the stripes that have just been written took nearly the last room. Videos that were written
// side by side share their cold stripes, so splitting one of them frees none.
func (p *pass) keepRoom() error {
	room, cold := p.Scheduler.Room, meta.Class{Tier: meta.Cold}
	tight := func() bool { return room.SpaceFor(cold).Free < 2*p.mover.Limit(cold) }
	if !p.mover.Empty() || !tight() {
		return nil
	} else if err := room.Reclaim(); err != nil || !tight() {
		return err
	}
	if _, err := p.Compactor.Sparse(p.ctx); !errors.Is(err, stripe.ErrFull) {
		return err
	}
	return nil
}
