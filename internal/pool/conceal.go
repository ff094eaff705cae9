package pool

import (
	"errors"
	"io"
	"maps"
	"slices"
	"sync"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/video/conceal"
)

// damageCache remembers which videos have lost bytes, until anything is lost or found again.
type damageCache struct {
	mu     sync.Mutex
	era    uint64 // counts changes to what is lost
	edits  uint64
	states map[meta.Ino]State
	// concealed holds the files of which the kernel may have cached stand-ins, and the era they were made in.
	concealed map[meta.Ino]uint64
	drop      func(meta.Ino)
	stale     Signal
	dropping  sync.Mutex
}

// LossChanged says that other bytes than before may be readable or lost.
func (p *Pool) LossChanged() {
	c := &p.damage
	c.mu.Lock()
	defer c.mu.Unlock()
	c.era++
	c.states = nil
	c.stale.Raise()
	p.video.wake()
}

// LossEra changes with every LossChanged.
func (p *Pool) LossEra() uint64 {
	p.damage.mu.Lock()
	defer p.damage.mu.Unlock()
	return p.damage.era
}

func (c *damageCache) forget(ino meta.Ino) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.edits++
	delete(c.states, ino)
}

func (c *damageCache) knownExact(ino meta.Ino) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.states[ino] == Exact
}

// loss returns Approximate or Lost for a damaged video, and Exact for any other file.
func (p *Pool) loss(ino meta.Ino) (State, error) {
	const maxStates = 4096
	c := &p.damage
	c.mu.Lock()
	state, era, edits := c.states[ino], c.era, c.edits
	c.mu.Unlock()
	if state != "" {
		return state, nil
	}
	if n, err := p.Stat(ino); err != nil || n.Flags&meta.HasVideo == 0 {
		return Exact, err
	}
	state, err := p.State(ino)
	if err != nil {
		return state, err
	} else if state == Degraded {
		state = Exact
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.states == nil || len(c.states) >= maxStates {
		c.states = map[meta.Ino]State{}
	}
	if c.era == era && c.edits == edits {
		c.states[ino] = state
	}
	return state, nil
}

// OnStale names the function that drops a file's pages from the kernel's cache.
func (p *Pool) OnStale(drop func(meta.Ino)) {
	p.damage.mu.Lock()
	defer p.damage.mu.Unlock()
	p.damage.drop = drop
}

// Concealed reports whether the kernel may hold stand-in bytes of a file.
func (p *Pool) Concealed(ino meta.Ino) bool {
	p.damage.mu.Lock()
	defer p.damage.mu.Unlock()
	_, ok := p.damage.concealed[ino]
	return ok
}

// DropStale drops the cached stand-ins that were made before the last change to what is lost.
func (p *Pool) DropStale() {
	c := &p.damage
	c.dropping.Lock()
	defer c.dropping.Unlock()
	c.mu.Lock()
	made, era, drop := maps.Clone(c.concealed), c.era, c.drop
	c.mu.Unlock()
	for ino, when := range made {
		if when == era {
			continue
		} else if drop != nil {
			drop(ino)
		}
		c.mu.Lock()
		if c.concealed[ino] == when {
			delete(c.concealed, ino)
		}
		c.mu.Unlock()
	}
}

func (p *Pool) staleLoop() {
	for {
		select {
		case <-p.damage.stale:
			p.DropStale()
		case <-p.stop:
			return
		}
	}
}

// noteConcealed records that stand-ins of an era are about to be served, and fails if that era is over.
func (p *Pool) noteConcealed(ino meta.Ino, era uint64) bool {
	c := &p.damage
	c.mu.Lock()
	if c.era != era {
		c.mu.Unlock()
		return false
	}
	if c.concealed == nil {
		c.concealed = map[meta.Ino]uint64{}
	}
	when, known := c.concealed[ino]
	c.concealed[ino] = era
	drop := c.drop
	c.mu.Unlock()
	if (!known || when != era) && drop != nil {
		// Pages cached earlier may hold another version of a frame that is being replaced now.
		go drop(ino)
	}
	if !known {
		p.Log.WithField("file", p.PathOf(ino)).Warn("serving stand-ins for a video's lost frames")
	}
	return true
}

// ReadConcealed is ReadAt for background work, which gets stand-ins even where programs get errors.
func (p *Pool) ReadConcealed(ino meta.Ino, dst []byte, off int64) (int, error) {
	defer p.Store.Hold()()
	size, stored, err := p.gather(ino, dst, off)
	for _, l := range stored {
		if part := dst[l.Off-off : l.End()-off]; err == nil && l.Kind == meta.Split {
			err = p.readOrConceal(ino, l, part)
		} else if err == nil {
			err = p.ReadExtent(l, part)
		}
	}
	if err != nil {
		return 0, err
	}
	return size, nil
}

// readOrConceal reads a split extent, and starts over whenever what is lost changes under it.
func (p *Pool) readOrConceal(ino meta.Ino, l Located, dst []byte) error {
	const maxTries = 100
	for range maxTries {
		era := p.LossEra()
		keyErr, deltaErr := p.readSplit(l, dst)
		if keyErr != nil || deltaErr != nil && !errors.Is(deltaErr, ErrLost) {
			return errors.Join(keyErr, deltaErr)
		}
		state, err := p.loss(ino)
		if err != nil {
			return err
		} else if state != Approximate && (deltaErr == nil || era == p.LossEra()) {
			return deltaErr
		} else if state != Approximate {
			continue
		}
		m, err := p.FrameMap(l)
		if err != nil {
			return err
		}
		src, span := p.damaged(ino), classify.Span{Off: l.Off, Len: l.Len}
		if deltaErr == nil && !conceal.Touches(m.Window, src, span) {
			return src.err
		}
		err = errors.Join(conceal.Patch(m.Window, src, dst, l.Off), src.err)
		if (deltaErr == nil || src.Lost(span)) && p.noteConcealed(ino, era) {
			return err
		}
	}
	return ErrLost
}

// damagedFile is a conceal.Source. It must be used under a Store.Hold.
type damagedFile struct {
	pool  *Pool
	ino   meta.Ino
	known []damagedExtent // the last few that were asked about
	err   error
}

type damagedExtent struct {
	Located
	frames      *FrameMap
	data, delta stripe.Health
}

func (p *Pool) damaged(ino meta.Ino) *damagedFile { return &damagedFile{pool: p, ino: ino} }

func (f *damagedFile) ReadAt(dst []byte, off int64) (int, error) {
	n, err := f.pool.ReadExact(f.ino, dst, off)
	if err == nil && n < len(dst) {
		err = io.EOF
	}
	return n, err
}

func (f *damagedFile) Lost(s classify.Span) bool {
	for off := s.Off; off < s.End(); {
		e, ok := f.at(off)
		if !ok {
			return false
		}
		part := e.Extent.Clip(off, s.End())
		if e.Kind == meta.Split {
			key, delta := e.frames.pieces(part)
			if e.DataIn.Placed() && e.data.Lost(key.Off, key.Len) || e.DeltaIn.Placed() && e.delta.Lost(delta.Off, delta.Len) {
				return true
			}
		} else if e.DataIn.Placed() && e.data.Lost(part.Data.Off, part.Len) {
			return true
		}
		off = part.End()
	}
	return false
}

func (f *damagedFile) at(off int64) (damagedExtent, bool) {
	if i := slices.IndexFunc(f.known, func(e damagedExtent) bool { return e.Off <= off && off < e.End() }); i >= 0 {
		return f.known[i], true
	}
	var e damagedExtent
	err := f.pool.Walk(f.ino, off, off+1, func(l Located) (err error) {
		if e.Located = l; l.DataIn.Placed() {
			e.data = f.pool.Store.Health(l.DataIn.Record)
		}
		if l.DeltaIn.Placed() {
			e.delta = f.pool.Store.Health(l.DeltaIn.Record)
		}
		if l.Kind == meta.Split {
			e.frames, err = f.pool.FrameMap(l)
		}
		return err
	})
	if err != nil || e.Len == 0 {
		f.err = errors.Join(f.err, err)
		return e, false
	}
	f.known = append(f.known[max(0, len(f.known)-3):], e)
	return e, true
}
