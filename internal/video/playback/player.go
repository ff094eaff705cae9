// Package playback serves videos that have lost non-key frames: it puts stand-ins in their place, and sees to it
// that the kernel drops those once they are out of date. It only reads.
package playback

import (
	"errors"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/video/conceal"
	"github.com/apprfs/apprfs/internal/video/split"
)

// ErrConcealed refuses a change to a video with stand-in frames, which would store them as if they were exact.
var ErrConcealed = errors.New("a video with stand-in frames cannot be changed, only replaced")

// Parts are what a Player reads through.
type Parts struct {
	DB     *meta.DB
	Store  *stripe.Store
	Files  *content.Reader
	Joiner *split.Joiner
	Losses *content.Losses
	Pages  *content.PageCache
	Log    logrus.FieldLogger
}

// Player reads the videos of one pool.
type Player struct {
	parts    Parts
	states   stateCache
	standIns standIns
}

// New returns a Player.
func New(parts Parts) *Player {
	return &Player{
		parts: parts, states: stateCache{losses: parts.Losses},
		standIns: standIns{losses: parts.Losses, pages: parts.Pages, served: map[meta.Ino]content.Era{}},
	}
}

// state returns Approximate or Lost for a damaged video, and Exact for any other file.
func (p *Player) state(ino meta.Ino) (content.State, error) {
	state, asked := p.states.get(ino)
	if state != "" {
		return state, nil
	}
	if n, err := p.parts.DB.Inode(ino); err != nil || n.Flags&meta.HasVideo == 0 {
		return content.Exact, err
	}
	state, err := p.parts.Files.State(ino)
	if err != nil {
		return state, err
	} else if !state.Damaged() {
		state = content.Exact
	}
	p.states.put(ino, state, asked)
	return state, nil
}

// IsApproximate reports whether a file is a video that has lost only non-key frames.
func (p *Player) IsApproximate(ino meta.Ino) bool {
	state, err := p.state(ino)
	return err == nil && state == content.Approximate
}

// CheckWritable returns ErrConcealed for an approximate video. It must not be called within a transaction.
func (p *Player) CheckWritable(ino meta.Ino) error {
	state, err := p.state(ino)
	if err == nil && state == content.Approximate {
		return ErrConcealed
	}
	return err
}

// KnownWritable reports whether CheckWritable can be left out. It may be called within a transaction.
func (p *Player) KnownWritable(n *meta.Inode) bool {
	if n.Flags&meta.HasVideo == 0 {
		return true
	}
	state, _ := p.states.get(n.Ino)
	return state == content.Exact
}

// Edited says that a file has other extents than before, so that it may have gained or lost damage.
func (p *Player) Edited(ino meta.Ino) { p.states.forget(ino) }

// ReadConcealed reads a video with stand-ins for its lost frames. It returns fewer bytes than asked only at its end.
func (p *Player) ReadConcealed(ino meta.Ino, dst []byte, off int64) (int, error) {
	return p.parts.Files.ReadWith(func(l meta.Located, part []byte) error {
		if l.Kind == meta.Split {
			return p.ReadSplit(ino, l, part)
		}
		return p.parts.Files.ReadExtent(l, part)
	}, ino, dst, off)
}

// ReadSplit reads a split extent, with stand-ins if the video is approximate. It starts over whenever what is lost
// changes under it. The caller has a Store.Hold.
func (p *Player) ReadSplit(ino meta.Ino, l meta.Located, dst []byte) error {
	const maxTries = 100
	for range maxTries {
		if done, err := p.tryReadSplit(ino, l, dst); done {
			return err
		}
	}
	return stripe.ErrLost
}

func (p *Player) tryReadSplit(ino meta.Ino, l meta.Located, dst []byte) (done bool, err error) {
	era := p.parts.Losses.Era()
	keyErr, deltaErr := p.parts.Joiner.Join(l, dst)
	if keyErr != nil || deltaErr != nil && !errors.Is(deltaErr, stripe.ErrLost) {
		return true, errors.Join(keyErr, deltaErr)
	}
	state, err := p.state(ino)
	if err != nil {
		return true, err
	} else if state != content.Approximate {
		return deltaErr == nil || era == p.parts.Losses.Era(), deltaErr
	}
	m, err := p.parts.Joiner.FrameMap(l)
	if err != nil {
		return true, err
	}
	src, span := p.source(ino), classify.Span{Off: l.Off, Len: l.Len}
	if deltaErr == nil && !conceal.Touches(m.Window, src, span) {
		return true, src.err
	}
	err = conceal.Patch(m.Window, src, dst, l.Off)
	err = errors.Join(err, src.err)
	if deltaErr != nil && !src.Lost(span) {
		return false, nil // the bytes that were missing are back
	}
	current, first := p.standIns.note(ino, era)
	if first {
		p.parts.Log.WithField("file", p.parts.DB.PathOf(ino)).Warn("serving stand-ins for a video's lost frames")
	}
	return current, err
}
