package pool

import (
	"sync"
	"time"

	"github.com/apprfs/apprfs/internal/store/stripe"
)

// Videos that land cold take less room once they are split, but splitting needs room too. So each time the free space
// of a nearly full pool has halved, background work is hurried along, and writers go no faster than it makes room.

const (
	// A pool is nearly full with an eighth of its room left, or maxMark if that is less.
	maxMark = 64 << 30
	// Meanwhile a writer gets trickle bytes a second, so that no client times out, but never the rest in under a minute.
	trickle = 8 << 20
	// reliefPoll is how often a waiting writer has the room that was made reclaimed.
	reliefPoll = 200 * time.Millisecond
)

// relief is one round of the work that makes room.
type relief struct {
	done chan struct{}
	// hope says, once it is done, that another round may make more.
	hope bool
}

type reliever struct {
	mu      sync.Mutex
	work    func() bool
	running *relief
	// mark is the free space at which the next round is due.
	mark int64
}

// OnShortage names a function that tries to make room for writes, and reports whether it is worth calling again.
func (p *Pool) OnShortage(work func() bool) {
	r := &p.ledger.reliever
	r.mu.Lock()
	defer r.mu.Unlock()
	r.work = work
}

func markFor(space stripe.Space) int64 { return min(space.Free/2, space.Total/8, maxMark) }

// low reports whether writers must be slowed.
func (r *reliever) low(space stripe.Space) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.mark = max(r.mark, markFor(space))
	return space.Free < r.mark && r.mark >= space.Stripe
}

func (r *reliever) current() *relief {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.running
}

// relieve returns the round that is under way, or starts one.
func (p *Pool) relieve() *relief {
	r := &p.ledger.reliever
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.running == nil {
		round, work := &relief{done: make(chan struct{})}, r.work
		r.running = round
		p.flying.Go(func() {
			defer close(round.done)
			round.hope = work != nil && work()
			mark := markFor(p.Space())
			r.mu.Lock()
			defer r.mu.Unlock()
			r.running, r.mark = nil, mark
		})
	}
	return r.running
}

// wait reports whether the round has ended within a time.
func (r *relief) wait(d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-r.done:
		return true
	case <-timer.C:
		return false
	}
}

// pace holds up a write of n bytes while room is low and more is being made.
func (p *Pool) pace(n int64) {
	l := &p.ledger
	space := l.lastSpace()
	if n == 0 || !l.reliever.low(space) {
		return
	}
	round := p.relieve()
	left := time.Duration(float64(n) / float64(max(1, min(trickle, space.Free/60))) * float64(time.Second))
	for ; !round.wait(min(left, reliefPoll)) && left > reliefPoll; left -= reliefPoll {
		if p.Reclaim() != nil || !l.reliever.low(p.Space()) {
			break
		}
	}
	l.expire()
}
