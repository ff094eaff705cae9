package spare

import (
	"context"
	"maps"
	"math"
	"sync"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

// shape is what stripes must have in common to be counted together.
type shape struct{ data, parity, floor int }

// group sums up the stripes of one shape.
type group struct {
	length int64
	stored map[disks.ID]int64
	// spareStored is the part of stored that is the shards above the floor.
	spareStored map[disks.ID]int64
}

// tally sums up the stripes that may have spare parity, so that no decision needs a pass over them. One survey counts
// them, and it follows their changes from then on.
type tally struct {
	db    *meta.DB
	rules *tiering.Rules

	mu     sync.Mutex
	groups map[shape]*group
	// surveyed is the first stripe that the survey has not counted. It changes only within transactions.
	surveyed stripe.ID
}

const allSurveyed = math.MaxUint64

func newTally(db *meta.DB, rules *tiering.Rules) *tally {
	return &tally{db: db, rules: rules, groups: map[shape]*group{}}
}

func (t *tally) isComplete() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.surveyed == allSurveyed
}

// survey counts the stripes that have not been, until ctx ends.
func (t *tally) survey(ctx context.Context) error {
	for !t.isComplete() {
		if err := ctx.Err(); err != nil {
			return err
		} else if err := t.db.View(t.surveySome); err != nil {
			return err
		}
	}
	return nil
}

func (t *tally) surveySome(tx *meta.Tx) error {
	const batch = 1024
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.surveyed == allSurveyed {
		return nil
	}
	found := tx.Stripes(t.surveyed, batch)
	for _, s := range found {
		t.add(s, +1)
		t.surveyed = s.ID + 1
	}
	if len(found) < batch {
		t.surveyed = allSurveyed
	}
	return nil
}

// changed follows a stripe's record from one state to the next. Either may be no stripe.
func (t *tally) changed(old, next meta.Stripe) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if max(old.ID, next.ID) < t.surveyed {
		t.add(old, -1)
		t.add(next, +1)
	}
}

func (t *tally) add(s meta.Stripe, sign int64) {
	if !t.rules.MayHaveSpare(s) {
		return
	}
	// A set is as narrow as the members that it still guards.
	counts := func(i int) bool { return i >= len(s.Members) || s.Members[i].Guarded() }
	data := 0
	for i := range s.Code.Data {
		if counts(i) {
			data++
		}
	}
	key := shape{data, s.Code.Parity, t.rules.Tolerance(s.Class)}
	g := t.groups[key]
	if g == nil {
		g = &group{stored: map[disks.ID]int64{}, spareStored: map[disks.ID]int64{}}
		t.groups[key] = g
	}
	g.length += sign * s.Length
	for i, id := range s.Disks {
		size := sign * s.SizeOf(i)
		if counts(i) {
			g.stored[id] += size
		}
		if i >= s.Code.Data+key.floor {
			g.spareStored[id] += size
		}
	}
	if g.length == 0 {
		delete(t.groups, key)
	}
}

func (t *tally) snapshot() map[shape]group {
	t.mu.Lock()
	defer t.mu.Unlock()
	groups := make(map[shape]group, len(t.groups))
	for key, g := range t.groups {
		groups[key] = group{g.length, maps.Clone(g.stored), maps.Clone(g.spareStored)}
	}
	return groups
}
