package repair

import (
	"errors"
	"sync"
	"syscall"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

// stripeLocks keeps two workers off one stripe, whose rebuilt shards would have the same names.
type stripeLocks [4 * workers]sync.Mutex

func (l *stripeLocks) lock(id stripe.ID) (unlock func()) {
	mu := &l[id%stripe.ID(len(l))]
	mu.Lock()
	return mu.Unlock
}

// RepairStripe does what it can for one stripe, and returns how many damaged shards are whole again. The caller
// has the lane's turn.
func (j *Job) RepairStripe(id stripe.ID) (repaired int, err error) {
	return j.repairStripe(id, j.disks(false), false)
}

// repairStripe takes it as no error that there is no room, or too little left to go on. With recheck, what is known
// of the stripe's damage is first checked against the disks.
func (j *Job) repairStripe(id stripe.ID, state diskState, recheck bool) (repaired int, err error) {
	defer j.locks.lock(id)()
	room := j.parts.Scheduler.Room
	if room.Crowds(tiering.Need{Bytes: stripe.MaxLength}) {
		_ = room.Commit() // if programs cannot be given their room, repair may still free some
	}
	err = room.Write(func() error {
		more, err := j.tryRepair(id, state, recheck)
		repaired += more
		recheck = false
		return err
	})
	if errors.Is(err, syscall.ENOSPC) {
		return repaired, nil
	}
	return repaired, err
}

func (j *Job) tryRepair(id stripe.ID, state diskState, recheck bool) (repaired int, err error) {
	store := j.parts.Store
	release := store.Hold()
	s, err := j.parts.DB.Stripe(id)
	if err != nil || !s.Placed() {
		release()
		return 0, err
	}
	flaws := store.Flaws(s.Record)
	if recheck && store.Health(s.Record).Margin() < 0 {
		err = store.Scrub(s.Record)
	}
	next, failure := j.apply(j.remedy(s, state))
	release()
	if failure != nil && !errors.Is(failure, stripe.ErrLost) && !j.changedSince(state) {
		err = errors.Join(err, failure)
	}
	left := store.Flaws(next)
	if next.IsSet() && store.Health(next).Spoilt() {
		j.spoiltSets.Store(true)
	}
	if next.Equal(s.Record) && len(flaws) == 0 && len(left) == 0 {
		return 0, err
	}
	// A failing or draining disk is left with a shard that nothing names; it is swept or erased later.
	err = errors.Join(err, j.parts.Scheduler.Room.Update(func(tx *meta.Tx) error {
		switch current, ok := tx.Stripe(id); {
		case !ok || current.Salt != s.Salt:
			tx.Free(next)
		case current.Equal(s.Record) || next.Salt != s.Salt:
			tx.MoveStripe(next)
			tx.SetFlaws(next, left)
		case len(current.Disks) < len(s.Disks):
			// It has given spare parity back meanwhile.
			kept := next.WithParity(current.Code.Parity)
			tx.Free(next.Beyond(kept))
			tx.MoveStripe(kept)
			tx.SetFlaws(kept, store.Flaws(kept))
		}
		return nil
	}))
	if len(flaws) > 0 {
		j.parts.Losses.Changed()
	}
	return max(0, len(flaws)-len(left)), err
}

// apply returns the stripe's record as far as the remedy worked.
func (j *Job) apply(r remedy) (stripe.Record, error) {
	store, old, protection := j.parts.Store, r.stripe.Record, j.parts.Rules.Protection(r.stripe.Class)
	var failure error
	if r.recode {
		next, err := store.Recode(old, r.as, r.claim)
		if err == nil && next.Code.Tolerance() >= min(r.as.Tolerance(), old.Code.Tolerance()) {
			return next, nil
		} else if err == nil {
			store.Delete(next) // a disk failed meanwhile
		}
		failure = err
	}
	if r.targets == nil {
		return old, failure
	}
	next, err := store.Rebuild(old, protection.Tier, r.targets)
	if !errors.Is(err, stripe.ErrLost) {
		return next, err
	}
	// Some row is beyond parity. Each shard by itself may still gain.
	for i, d := range r.targets {
		if d != nil {
			one := make([]*disks.Disk, len(r.targets))
			one[i] = d
			next, _ = store.Rebuild(next, protection.Tier, one) // a failure leaves the record as it was
		}
	}
	return next, err
}
