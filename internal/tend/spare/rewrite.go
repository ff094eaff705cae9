package spare

import (
	"errors"
	"syscall"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// recode writes a stripe again at a level, as wide as it can be. That there is no room is no error.
func recode(parts *Parts, s meta.Stripe, level int, claim stripe.Claim) (done bool, err error) {
	return rewrite(parts, s, func() (stripe.Record, error) {
		next, err := parts.Store.Recode(s.Record, parts.Rules.AtLevel(s.Class, level), claim)
		// A disk may have failed meanwhile, or have had no room.
		if err == nil && (next.Code.Parity < level || level == s.Code.Parity && next.Code.Data <= s.Code.Data) {
			parts.Store.Delete(next)
			return s.Record, nil
		}
		return next, err
	})
}

// addShard gives a stripe one more parity shard, on a disk that has none of it. It reads the stripe, but writes only
// that shard.
func addShard(parts *Parts, s meta.Stripe, onto *disks.Disk) (done bool, err error) {
	return rewrite(parts, s, func() (stripe.Record, error) {
		return parts.Store.AddParity(s.Record, parts.Rules.Protection(s.Class).Tier, onto)
	})
}

// rewrite has write make new shards for a stripe, and records them if the stripe is still as it was.
func rewrite(parts *Parts, s meta.Stripe, write func() (stripe.Record, error)) (done bool, err error) {
	room := parts.Scheduler.Room
	err = room.WriteSpare(func() error {
		next, err := whileUnchanged(parts, s, write)
		if err != nil || next.Equal(s.Record) {
			return err
		}
		err = room.Update(func(tx *meta.Tx) error {
			now, exists := tx.Stripe(s.ID)
			done = exists && now.Equal(s.Record)
			if done {
				tx.MoveStripe(next)
				tx.SetFlaws(next, parts.Store.Flaws(next))
			}
			return nil
		})
		if err != nil || !done {
			done = false
			parts.Store.Delete(next.Beyond(s.Record)) // no record has ever named them
		}
		return err
	})
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, stripe.ErrLost) {
		return false, nil
	}
	return done, err
}

// whileUnchanged runs write with the stripe's shards held, or returns its old record if it has changed.
func whileUnchanged(parts *Parts, s meta.Stripe, write func() (stripe.Record, error)) (stripe.Record, error) {
	defer parts.Store.Hold()()
	if now, err := parts.DB.Stripe(s.ID); err != nil || !now.Equal(s.Record) {
		return s.Record, err
	}
	return write()
}
