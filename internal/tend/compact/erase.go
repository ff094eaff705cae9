package compact

import (
	"context"
	"errors"
	"slices"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/mover"
)

var errNotErased = errors.New("some stripes with deleted data cannot be rewritten now; make sure that apprfs status says healthy, and try again")

// Erase empties every stripe that has any dead bytes, however few. The caller has the lane's turn, and then reclaims.
func (j *Job) Erase(ctx context.Context) error {
	m := mover.New(ctx, j.parts)
	defer m.Abandon()
	end := j.parts.DB.NewStripeID()
	err := j.eachWithDeadBytes(ctx, end, func(group []meta.Stripe) error {
		return m.Evacuate(slices.DeleteFunc(group, func(s meta.Stripe) bool { return !s.Placed() || !j.parts.CanWrite(s.Class) }))
	})
	if err != nil {
		return err
	} else if err := m.Flush(); err != nil {
		return err
	}
	return j.eachWithDeadBytes(ctx, end, func([]meta.Stripe) error { return errNotErased })
}

// eachWithDeadBytes passes on such stripes below an ID, a few at a time.
func (j *Job) eachWithDeadBytes(ctx context.Context, end stripe.ID, fn func([]meta.Stripe) error) error {
	for from := stripe.ID(0); from < end && ctx.Err() == nil; {
		found, err := meta.Read(j.parts.DB, func(tx *meta.Tx) []meta.Stripe { return tx.Stripes(from, mover.EvacuateGroup) })
		if err != nil || len(found) == 0 {
			return err
		}
		from = found[len(found)-1].ID + 1
		found = slices.DeleteFunc(found, func(s meta.Stripe) bool { return s.ID >= end || s.IsSet() || s.Live == 0 || s.Live >= s.Length })
		if len(found) == 0 {
			continue
		} else if err := fn(found); err != nil {
			return err
		}
	}
	return ctx.Err()
}
