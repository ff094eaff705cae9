package writeback

import (
	"errors"
	"slices"
	"syscall"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// A deleted film's shards go on guarding its partners, so its room comes back only once those have new parity. That is
// package regroup's work, but nothing that a job records can be committed while the pool is jammed. So here a set is
// replaced in the waiting batch and, ahead of it, in the committed state.

// failedWrites is how many new sets may fail in one run. Each try gives up ballast and reads members, and every commit
// of a jammed pool makes a run. The next one begins with other sets.
const failedWrites = 8

var (
	errSetChanged = errors.New("the set has changed")
	errOnlyRead   = errors.New("the committed state was only read")
)

// setUnjammer frees deleted members for one Committer, whose mu the caller holds.
type setUnjammer struct{ c *Committer }

// replacement is a set that names deleted members, and those that its successor must keep.
type replacement struct {
	old meta.Stripe
	// committed says that the committed state has the set too.
	committed bool
	// keep is nil while a new set would free nothing.
	keep []stripe.Column
	// holed says that the waiting batch has deleted some of keep, which the committed state still needs.
	holed bool
}

// run stops once the waiting bytes should fit, and reports whether it has freed any.
func (u setUnjammer) run() (freed bool, err error) {
	parts := &u.c.parts
	var later []stripe.ID
	defer func() { parts.DB.PutOffHoledSets(later) }()
	for failures := 0; failures < failedWrites; {
		if space := parts.Ledger.Space(); freed && space.Free >= space.Stripe {
			break
		}
		id, found := parts.DB.TakeHoledSet()
		if !found {
			break
		} else if slices.Contains(later, id) {
			continue
		}
		left, replaced, err := u.try(id)
		if left != 0 {
			later = append(later, left)
		}
		freed = freed || replaced
		if errors.Is(err, errSetChanged) || errors.Is(err, stripe.ErrLost) || errors.Is(err, syscall.ENOSPC) {
			failures++
		} else if err != nil {
			return freed, err
		}
	}
	return freed, nil
}

// try replaces a set if that frees room now. left is the set that still names deleted members afterward, or 0.
func (u setUnjammer) try(id stripe.ID) (left stripe.ID, replaced bool, err error) {
	old, err := u.c.parts.DB.Stripe(id)
	if err != nil {
		return id, false, err
	} else if !slices.ContainsFunc(old.Members, func(m stripe.Member) bool { return !m.Guarded() }) {
		return 0, false, nil // it has gone
	}
	r, err := u.plan(old)
	if err != nil || r.keep == nil {
		return id, false, err
	}
	var next stripe.Record
	err = u.c.Borrow(func() (err error) {
		if next, err = u.writeParity(r); err != nil {
			return err
		}
		return u.swap(r, next)
	})
	if err != nil {
		return id, false, err
	} else if r.holed {
		return next.ID, true, nil
	}
	return 0, true, nil
}

// plan keeps the members that either state needs. Were one left out, the committed state would keep the old set for
// it, and the new one would use up the ballast for good.
func (u setUnjammer) plan(old meta.Stripe) (replacement, error) {
	r := replacement{old: old}
	var saved meta.Stripe
	err := u.c.parts.DB.CommitAhead(func(tx *meta.Tx) error {
		saved, r.committed = tx.Stripe(old.ID)
		return errOnlyRead
	})
	if !errors.Is(err, errOnlyRead) {
		return r, err
	} else if r.committed && !saved.Equal(old.Record) {
		return r, nil
	}
	var keep []stripe.Column
	frees := false
	for i, m := range old.Members {
		if !m.Guarded() && (!r.committed || !saved.Members[i].Guarded()) {
			// One that has only joined another set stays on its disk.
			frees = frees || !m.Live && (!r.committed || !saved.Members[i].Live)
			continue
		} else if !m.Newest {
			return r, nil // it has joined a set that is not committed, and must not be taken from that
		}
		keep = append(keep, stripe.Column{Shard: old.Member(i)})
		r.holed = r.holed || !m.Live
	}
	if frees {
		r.keep = keep
	}
	return r, nil
}

// writeParity writes the new set. It leaves damage to repair.
func (u setUnjammer) writeParity(r replacement) (stripe.Record, error) {
	db, store := u.c.parts.DB, u.c.parts.Store
	defer store.Hold()()
	if now, err := db.Stripe(r.old.ID); err != nil {
		return stripe.Record{}, err
	} else if !now.Equal(r.old.Record) || store.Health(now.Record).Margin() < 0 {
		return stripe.Record{}, errSetChanged
	}
	claim := stripe.SetClaim{Depth: stripe.Reserve, Refunded: r.old.Disks}
	return store.Sets().Write(db.NewStripeID(), r.keep, r.old.Code.Parity, claim)
}

// swap records the new set in each state that has the old one, and deletes what that frees.
func (u setUnjammer) swap(r replacement, next stripe.Record) error {
	c, store := u.c, u.c.parts.Store
	record := func(tx *meta.Tx) error {
		now, exists := tx.Stripe(r.old.ID)
		if !exists || !now.Equal(r.old.Record) || store.Health(next).Margin() < store.Health(now.Record).Margin() {
			return errSetChanged
		}
		for _, m := range now.Members {
			if !m.Newest && slices.ContainsFunc(next.Members, func(kept stripe.Member) bool { return kept.ID == m.ID }) {
				return errSetChanged
			}
		}
		tx.AddSet(next, r.old.Class)
		return nil
	}
	if err := c.parts.Changes.Update(record); err != nil {
		store.Delete(next) // no record has ever named its parity
		return err
	} else if _, err := c.freeze(); err != nil {
		return err
	}
	err := c.commitAhead(func(tx *meta.Tx) error {
		if !r.committed {
			return nil
		}
		return record(tx)
	})
	c.deleteGarbage()
	return err
}
