package playback

import (
	"sync"

	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
)

const maxStates = 4096

// stateCache remembers which videos have lost bytes, for as long as an era lasts.
type stateCache struct {
	losses *content.Losses

	mu     sync.Mutex
	now    moment
	states map[meta.Ino]content.State
}

// moment changes whenever a state that is being worked out may have.
type moment struct {
	era   content.Era
	edits uint64
}

// get returns "" if the state is not known, with the moment to give to put.
func (c *stateCache) get(ino meta.Ino) (content.State, moment) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if era := c.losses.Era(); era != c.now.era {
		c.now.era = era
		c.states = nil
	}
	return c.states[ino], c.now
}

func (c *stateCache) put(ino meta.Ino, state content.State, asked moment) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.states == nil || len(c.states) >= maxStates {
		c.states = map[meta.Ino]content.State{}
	}
	if c.now == asked {
		c.states[ino] = state
	}
}

func (c *stateCache) forget(ino meta.Ino) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.now.edits++
	delete(c.states, ino)
}
