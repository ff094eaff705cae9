package writeback

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

// spaceLife is how long a measurement of the disks is trusted. Other programs may be filling them.
const spaceLife = 100 * time.Millisecond

// Ledger promises room to writes before they are accepted, so that ENOSPC is never a later surprise.
type Ledger struct {
	store       *stripe.Store
	rules       *tiering.Rules
	stripeLimit int64
	// trashStored returns the room that the trash takes.
	trashStored func() int64

	unwritten atomic.Int64 // accepted, and not on the disks yet
	expired   atomic.Bool
	spare     atomic.Pointer[func() map[disks.ID]int64]

	mu       sync.Mutex
	space    stripe.Space // with Free less what has been promised
	measured time.Time
	// halfway is half of Free as measured. Padding takes room that no promise counts, so the disks are measured again
	// from there, before that adds up to the room that compaction needs.
	halfway int64
}

// NewLedger returns the ledger of a pool whose stripes may be up to stripeLimit long.
func NewLedger(store *stripe.Store, rules *tiering.Rules, stripeLimit int64, trashStored func() int64) *Ledger {
	return &Ledger{store: store, rules: rules, stripeLimit: stripeLimit, trashStored: trashStored}
}

// Expire has the disks measured again before the next promise. It never blocks.
func (l *Ledger) Expire() { l.expired.Store(true) }

// Charge counts bytes as accepted without a promise, because they replace others that had one.
func (l *Ledger) Charge(n int64) { l.unwritten.Add(n) }

// Release ends the promise for bytes that have been written or dropped.
func (l *Ledger) Release(n int64) { l.unwritten.Add(-n) }

// LastSpace returns Space as of the last promise, without measuring.
func (l *Ledger) LastSpace() stripe.Space {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.space
}

// Space returns the room for new data, which lands in the cold tier.
func (l *Ledger) Space() stripe.Space {
	// Read first, so that a stripe that lands meanwhile counts twice and not never.
	unwritten := l.unwritten.Load()
	space := l.SpaceFor(meta.Class{Tier: meta.Cold})
	space.Free = max(0, space.Free-unwritten)
	return space
}

// CountSpare names a function that says what each disk would gain if the trash and spare parity were given up.
func (l *Ledger) CountSpare(gain func() map[disks.ID]int64) { l.spare.Store(&gain) }

// Spare returns the room for new data that giving up the trash and all spare parity would add to Space.
func (l *Ledger) Spare() int64 {
	gain := l.spare.Load()
	if gain == nil || !l.rules.HasSpareParity() && l.trashStored() == 0 {
		return 0
	}
	cold := l.rules.Protection(meta.Class{Tier: meta.Cold})
	return max(0, l.store.FreeWith(cold, (*gain)())-l.store.FreeWith(cold, nil))
}

// SpaceFor measures the disks for one class, whatever has been promised.
func (l *Ledger) SpaceFor(class meta.Class) stripe.Space {
	return l.store.Space(l.rules.Protection(class), l.stripeLimit)
}

// Unpromised reports whether background work may write so many bytes of a class, without taking room that has been
// promised to programs. If it may not, a commit makes good the promises.
func (l *Ledger) Unpromised(class meta.Class, n int64) bool {
	promised := l.unwritten.Load()
	return promised == 0 || l.SpaceFor(class).Free-n >= promised*int64(l.rules.Scheme().Parity+1)
}

// Promise sets room aside for n bytes, or with 0 checks that there is room for more metadata. It returns the length
// of a full stripe.
func (l *Ledger) Promise(n int64) (stripeLength int64, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	fits := func() bool { return l.space.Journal && n <= l.space.Free }
	if l.expired.Swap(false) || time.Since(l.measured) > spaceLife || !fits() || l.space.Free < l.halfway {
		l.space = l.Space()
		l.measured = time.Now()
		l.halfway = l.space.Free / 2
	}
	if !fits() {
		return 0, false
	}
	l.space.Free -= n
	l.unwritten.Add(n)
	return l.space.Stripe, true
}

// HotRoom returns how many more bytes may become hot. It is negative once the pool is nearly full, by the bytes
// that must cool; just short of that it is zero, so that files do not flap.
func (l *Ledger) HotRoom() int64 {
	space, disks := l.Space(), l.store.Writable()
	overhead := func(tier meta.Tier) float64 { return l.rules.Protection(meta.Class{Tier: tier}).Overhead(disks) }
	cost := overhead(meta.Hot) / overhead(meta.Cold)
	space.Free += int64(float64(l.trashStored()) / overhead(meta.Cold)) // it gives way before the copies do
	low := space.Total / 10
	// Spare parity is given back from a share of the pool on, however large that is, and copies must go before it.
	if !l.rules.HasSpareParity() {
		low = min(low, 64<<30)
	}
	if space.Free < low && cost > 1 {
		return int64(float64(space.Free-low)/(cost-1)) - 1
	}
	return int64(float64(max(0, space.Free-low*3/2)) / cost)
}
