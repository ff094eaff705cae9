package playback

import (
	"context"
	"maps"
	"sync"

	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/wake"
)

// standIns remembers the files of which the kernel may have cached stand-ins.
type standIns struct {
	losses *content.Losses
	pages  *content.PageCache

	// dropping lets one dropStale run at a time, so that none returns while another is at work. It comes before mu.
	dropping sync.Mutex

	mu     sync.Mutex
	served map[meta.Ino]content.Era // when they were made
}

// note records that stand-ins of an era are about to be served, unless that era is over. first says that the file
// had none before.
func (s *standIns) note(ino meta.Ino, era content.Era) (current, first bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.losses.Era() != era {
		return false, false
	}
	before, known := s.served[ino]
	s.served[ino] = era
	if !known || before != era {
		// Pages cached earlier may hold another version of a frame that is being replaced now.
		go s.pages.Drop(ino)
	}
	return true, !known
}

// Concealed reports whether the kernel may hold stand-in bytes of a file.
func (p *Player) Concealed(ino meta.Ino) bool {
	s := &p.standIns
	s.mu.Lock()
	defer s.mu.Unlock()
	_, ok := s.served[ino]
	return ok
}

// DropStale has the kernel drop the stand-ins of earlier eras.
func (p *Player) DropStale() {
	s := &p.standIns
	s.dropping.Lock()
	defer s.dropping.Unlock()
	s.mu.Lock()
	served, era := maps.Clone(s.served), s.losses.Era()
	s.mu.Unlock()
	for ino, made := range served {
		if made == era {
			continue
		}
		s.pages.Drop(ino)
		s.mu.Lock()
		if s.served[ino] == made {
			delete(s.served, ino)
		}
		s.mu.Unlock()
	}
}

// Run calls DropStale in each new era, until ctx ends.
func (p *Player) Run(ctx context.Context) {
	stale := wake.NewSignal()
	p.parts.Losses.NewEra.Subscribe(stale)
	for {
		p.DropStale()
		select {
		case <-stale:
		case <-ctx.Done():
			return
		}
	}
}
