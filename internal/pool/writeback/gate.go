package writeback

import (
	"errors"
	"sync"
	"time"

	"github.com/apprfs/apprfs/internal/store/stripe"
)

// Videos that land cold take less room once they are split, but splitting needs room too. So each time the free space
// of a nearly full pool has halved, background work is asked to make room, and writers go no faster than it does.
const (
	// A pool is nearly full with an eighth of its room left, or maxMark if that is less.
	maxMark = 64 << 30
	// Meanwhile a writer gets trickle bytes a second, so that no client times out, but never the rest in under a minute.
	trickle = 8 << 20
	// reclaimEvery is how often a waiting writer has the room that was made reclaimed.
	reclaimEvery = 200 * time.Millisecond
	// largestWrite is the most that the kernel hands over at once. Only fallocate asks for more, and it has counted the
	// trash as free already.
	largestWrite = 1 << 20
)

var errNoDisks = errors.New("no disk can be written to")

// Reclaimer is the Committer, as the Gate needs it.
type Reclaimer interface {
	// Ready fails while the pool takes no more changes.
	Ready() error
	// Reclaim frees the room of what has been deleted, and DeletesWaiting says whether that is worth a try.
	Reclaim() error
	DeletesWaiting() bool
	EvictTrash(room int64) bool
}

// Gate admits writes. On a full pool it first has room made.
type Gate struct {
	ledger    *Ledger
	reclaimer Reclaimer
	rounds    sync.WaitGroup

	mu       sync.Mutex
	makeRoom func() bool
	running  *round
	// mark is the free space at which the next round is due.
	mark int64
}

// round is one call of makeRoom.
type round struct {
	done chan struct{}
	// worthMore says, once it is done, that another round may make more room.
	worthMore bool
}

// NewGate returns a gate that has nobody to make room yet.
func NewGate(ledger *Ledger, reclaimer Reclaimer) *Gate {
	return &Gate{ledger: ledger, reclaimer: reclaimer, makeRoom: func() bool { return false }}
}

// OnShortage names a function that tries to make room for writes, and reports whether it is worth calling again.
func (g *Gate) OnShortage(makeRoom func() bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.makeRoom = makeRoom
}

// Admit is Ledger.Promise, and fails with stripe.ErrFull only when nothing more can be done to make room.
func (g *Gate) Admit(n int64) (stripeLength int64, err error) {
	if err := g.reclaimer.Ready(); err != nil {
		return 0, err
	}
	var earlier *round
	hopeless := false
	for tries := 0; ; tries++ {
		if length, ok := g.ledger.Promise(n); ok {
			return length, nil
		} else if g.ledger.store.Writable() == 0 {
			return 0, errNoDisks
		} else if hopeless {
			// Other writers may have taken the room for which the trash has given way.
			if n > largestWrite || !g.reclaimer.EvictTrash(2*largestWrite) {
				return 0, stripe.ErrFull
			}
			hopeless = false
		}
		if tries == 0 {
			g.ledger.store.RetestQuotas()
			// A round that is under way may have passed over a video that has been finished since.
			earlier = g.currentRound()
		} else if !g.reclaimer.DeletesWaiting() {
			r := g.joinRound()
			hopeless = r.wait(reclaimEvery) && !r.worthMore && r != earlier
		}
		// Room may have been made for another writer, or in the background, so even a hopeless write is tried once more.
		if err := g.reclaimer.Reclaim(); err != nil {
			return 0, err
		}
	}
}

// Pace holds up a write of n bytes while room is low and more is being made.
func (g *Gate) Pace(n int64) {
	space := g.ledger.LastSpace()
	if n == 0 || !g.low(space) {
		return
	}
	r := g.joinRound()
	rate := max(1, min(trickle, space.Free/60))
	left := time.Duration(float64(n) / float64(rate) * float64(time.Second))
	for !r.wait(min(left, reclaimEvery)) && left > reclaimEvery {
		if g.reclaimer.Reclaim() != nil || !g.low(g.ledger.Space()) {
			break
		}
		left -= reclaimEvery
	}
	g.ledger.Expire()
}

// Wait returns once no room is being made.
func (g *Gate) Wait() { g.rounds.Wait() }

func markFor(space stripe.Space) int64 { return min(space.Free/2, space.Total/8, maxMark) }

// low reports whether writers must be slowed.
func (g *Gate) low(space stripe.Space) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.mark = max(g.mark, markFor(space))
	return space.Free < g.mark && g.mark >= space.Stripe
}

func (g *Gate) currentRound() *round {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.running
}

// joinRound returns the round that is under way, or starts one.
func (g *Gate) joinRound() *round {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.running != nil {
		return g.running
	}
	r, makeRoom := &round{done: make(chan struct{})}, g.makeRoom
	g.running = r
	g.rounds.Go(func() {
		defer close(r.done)
		r.worthMore = makeRoom()
		mark := markFor(g.ledger.Space())
		g.mu.Lock()
		defer g.mu.Unlock()
		g.running, g.mark = nil, mark
	})
	return r
}

// wait reports whether the round has ended within a time.
func (r *round) wait(d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-r.done:
		return true
	case <-timer.C:
		return false
	}
}
