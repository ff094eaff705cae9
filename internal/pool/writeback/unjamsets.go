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

var errSetChanged = errors.New("the set has changed")

// setUnjammer frees deleted members for one Committer, whose mu the caller holds.
type setUnjammer struct{ c *Committer }

// run stops once the waiting bytes should fit, and reports whether it has freed any.
func (u setUnjammer) run() (freed bool, err error) {
	parts := &u.c.parts
	for {
		if space := parts.Ledger.Space(); freed && space.Free >= space.Stripe {
			return true, nil
		}
		id, found := parts.DB.TakeHoledSet()
		if !found {
			return freed, nil
		}
		err := u.c.Borrow(func() error { return u.replace(id) })
		if err != nil && !errors.Is(err, errSetChanged) && !errors.Is(err, stripe.ErrLost) && !errors.Is(err, syscall.ENOSPC) {
			return freed, err
		}
		freed = freed || err == nil
	}
}

func (u setUnjammer) replace(id stripe.ID) error {
	c, store := u.c, u.c.parts.Store
	old, next, err := u.writeParity(id)
	if err != nil {
		return err
	}
	swap := func(tx *meta.Tx) error {
		now, exists := tx.Stripe(id)
		if !exists || !now.Equal(old.Record) || store.Health(next).Margin() < store.Health(now.Record).Margin() {
			return errSetChanged
		}
		for _, m := range now.Members {
			if !m.Newest && slices.ContainsFunc(next.Members, func(kept stripe.Member) bool { return kept.ID == m.ID }) {
				return errSetChanged
			}
		}
		tx.AddSet(next, old.Class)
		return nil
	}
	if err := c.parts.Changes.Update(swap); err != nil {
		store.Delete(next) // no record has ever named its parity
		return err
	} else if _, err := c.freeze(); err != nil {
		return err
	}
	err = c.commitAhead(swap)
	c.deleteGarbage()
	return err
}

// writeParity gives the members that a set still guards a new one. It leaves damage to repair.
func (u setUnjammer) writeParity(id stripe.ID) (old meta.Stripe, next stripe.Record, err error) {
	db, store := u.c.parts.DB, u.c.parts.Store
	defer store.Hold()()
	if old, err = db.Stripe(id); err != nil {
		return old, next, err
	}
	var columns []stripe.Column
	for i, m := range old.Members {
		if m.Guarded() {
			columns = append(columns, stripe.Column{Shard: old.Member(i)})
		}
	}
	if len(columns) == 0 || len(columns) == len(old.Members) || store.Health(old.Record).Margin() < 0 {
		return old, next, errSetChanged
	}
	claim := stripe.SetClaim{Depth: stripe.Reserve, Refunded: old.Disks}
	next, err = store.Sets().Write(db.NewStripeID(), columns, old.Code.Parity, claim)
	return old, next, err
}
