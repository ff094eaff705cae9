package pool

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// spaceLife is how long a measurement of the disks is trusted. Other programs may be filling them.
const spaceLife = 100 * time.Millisecond

// ledger promises room to writes before they are accepted, so that ENOSPC is never a later surprise.
type ledger struct {
	unwritten    atomic.Int64 // accepted, and not on the disks yet
	changesLimit atomic.Int64
	expired      atomic.Bool
	reliever     reliever

	mu       sync.Mutex
	space    stripe.Space // with Free less what has been promised
	measured time.Time
	// halfway is half of Free as measured. Headers and padding take room that no promise counts, so the disks are
	// measured again from there, before that adds up to the room that compaction needs.
	halfway int64
}

func (l *ledger) expire()         { l.expired.Store(true) }
func (l *ledger) written(n int64) { l.unwritten.Add(-n) }

func (l *ledger) lastSpace() stripe.Space {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.space
}

// Space returns the room for new data, which lands in the cold tier.
func (p *Pool) Space() stripe.Space {
	// Read first, so that a stripe that lands meanwhile counts twice and not never.
	unwritten := p.ledger.unwritten.Load()
	space := p.SpaceFor(meta.Class{Tier: meta.Cold})
	space.Free = max(0, space.Free-unwritten)
	return space
}

// Available is Space as programs find it: while changes cannot be saved for lack of room, none is free.
func (p *Pool) Available() stripe.Space {
	space := p.Space()
	if !space.Journal || p.troubled.Load() && errors.Is(p.Unsaved(), syscall.ENOSPC) {
		space.Free = 0
	}
	return space
}

// SpaceFor measures the disks for one class.
func (p *Pool) SpaceFor(class meta.Class) stripe.Space {
	return p.Store.Space(class.Protection(p.scheme), p.opts.stripeLimit())
}

// Spare reports whether background work may write so many bytes of a class, without taking room that has been
// promised to programs. If it may not, a commit makes good the promises.
func (p *Pool) Spare(class meta.Class, n int64) bool {
	promised := p.ledger.unwritten.Load()
	return promised == 0 || p.SpaceFor(class).Free-n >= promised*int64(p.scheme.Parity+1)
}

func (p *Pool) promise(n int64) (stripeLength int64, ok bool) {
	l := &p.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	fits := func() bool { return l.space.Journal && n <= l.space.Free }
	if l.expired.Swap(false) || time.Since(l.measured) > spaceLife || !fits() || l.space.Free < l.halfway {
		l.space, l.measured = p.Space(), time.Now()
		l.halfway = l.space.Free / 2
	}
	if !fits() {
		return 0, false
	}
	l.space.Free -= n
	l.unwritten.Add(n)
	return l.space.Stripe, true
}

// admit sets room aside for n bytes, or with 0 checks that there is room for more metadata. It returns the length
// of a full stripe.
func (p *Pool) admit(n int64) (stripeLength int64, err error) {
	if p.ReadOnly != "" {
		return 0, ErrReadOnly
	} else if err := p.checkCommits(); err != nil {
		return 0, err
	}
	var earlier *relief
	for tries, last := 0, false; ; tries++ {
		if length, ok := p.promise(n); ok {
			return length, nil
		} else if p.Store.Writable() == 0 {
			return 0, errNoDisks
		} else if last {
			return 0, ErrFull
		}
		// Work may have been done for another writer, or in the background, so there is one more try after none was.
		if tries == 0 {
			p.Store.RetestQuotas()
			earlier = p.ledger.reliever.current() // it may have passed a video that has been finished since
		} else if !p.orphans.expected() {
			round := p.relieve()
			last = round.wait(reliefPoll) && !round.hope && round != earlier
		}
		if err := p.Reclaim(); err != nil {
			return 0, err
		}
	}
}

// noteJournalSize keeps room on each disk for the journal's next checkpoint, and for the log that leads up to it.
func (p *Pool) noteJournalSize() {
	size := p.DB.Size()
	p.Store.SetReserve(size.Checkpoint + size.Log + 3*size.Slack)
	p.ledger.changesLimit.Store(min(p.opts.changesLimit(), 2*size.Slack))
}
