package playback

import (
	"cmp"
	"encoding/binary"
	"errors"
	"io"

	"github.com/zeebo/xxh3"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/video/conceal"
	"github.com/apprfs/apprfs/internal/video/split"
	"github.com/apprfs/apprfs/internal/wire"
)

// longestGOP is how far after a window the rest of its last GOP is looked for.
const longestGOP = 64 << 20

// Damage finds the frames that a video has lost.
func (p *Player) Damage(ino meta.Ino) (*conceal.Damage, error) {
	found := &conceal.Damage{}
	return found, p.WalkDamage(ino, found.Add)
}

// WalkDamage passes on, in order, the frame maps of a video's windows that have lost bytes.
func (p *Player) WalkDamage(ino meta.Ino, fn func(*classify.Window, conceal.Source)) error {
	defer p.parts.Store.Hold()()
	src := p.source(ino)
	return p.parts.Files.Walk(ino, 0, meta.MaxSize, func(l meta.Located) error {
		if l.Kind != meta.Split || p.parts.Files.PieceState(l.DeltaIn, l.Delta) != content.Approximate {
			return nil
		}
		m, err := p.parts.Joiner.FrameMap(l)
		if err == nil {
			fn(p.completeWindow(ino, l, m), src)
		}
		return cmp.Or(err, src.err)
	})
}

// completeWindow returns the window of a split extent, with what the windows after it add about its last GOPs. Those
// may have been unfinished when it was made.
func (p *Player) completeWindow(ino meta.Ino, l meta.Located, m *split.FrameMap) *classify.Window {
	w, err := classify.ParseWindow(m.Encode()) // a copy, since the map is shared
	if err != nil {
		return m.Window
	}
	// Whatever ends the walk, the window is as complete as it can be.
	_ = p.parts.Files.Walk(ino, l.End(), l.End()+longestGOP, func(later meta.Located) error {
		if later.Kind != meta.Split {
			return nil
		} else if rest, err := p.parts.Joiner.FrameMap(later); err != nil || !w.Layout().Complete(rest.Layout()) {
			return io.EOF
		}
		return nil
	})
	return w
}

// Fingerprint tells one damaged video from another, and from itself with other bytes lost.
type Fingerprint uint64

// ErrChanged means that a video's fingerprint changed while it was being restored.
var ErrChanged = errors.New("the video or the disks changed meanwhile; try again")

// Fingerprint takes a file's, without I/O.
func (p *Player) Fingerprint(ino meta.Ino) (Fingerprint, error) {
	const step = 64 << 10
	n, err := p.parts.DB.Inode(ino)
	if err != nil {
		return 0, err
	}
	b := binary.AppendVarint(wire.Uint(nil, n.Size), n.Btime.Time().UnixNano())
	sum := xxh3.Hash(b)
	err = p.parts.Files.Walk(ino, 0, meta.MaxSize, func(l meta.Located) error {
		b = append(b[:0], l.Bytes...)
		for _, v := range [...]int64{l.Off, l.Len, int64(l.Data.Stripe), l.Data.Off, int64(l.Delta.Stripe), l.Delta.Off} {
			b = wire.Uint(b, v)
		}
		if p.parts.Files.PieceState(l.DeltaIn, l.Delta) == content.Approximate {
			health := p.parts.Store.Health(l.DeltaIn.Record)
			for off := int64(0); off < l.Delta.Len; off += step {
				b = wire.Bool(b, health.Lost(l.Delta.Off+off, min(step, l.Delta.Len-off)))
			}
		}
		sum = xxh3.HashSeed(b, sum)
		return nil
	})
	return Fingerprint(sum), err
}

// CheckUnchanged returns ErrChanged unless a file still has this fingerprint.
func (p *Player) CheckUnchanged(ino meta.Ino, was Fingerprint) error {
	if now, err := p.Fingerprint(ino); err != nil || now != was {
		return ErrChanged
	}
	return nil
}
