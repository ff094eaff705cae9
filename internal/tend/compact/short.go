package compact

import (
	"context"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/mover"
)

// shortSearch is how many of the newest stripes Short looks at. Merging frees under a hundredth of what it writes,
// so a writer must not be kept waiting for that all over a large pool.
const shortSearch = 1024

// Short is for a pool with spare parity that has run out of room. Each commit that gave parity back has cut the open
// stripes short, and every shard costs a header. It merges a few of them, and reports whether it moved any bytes. The
// caller has the lane's turn.
func (j *Job) Short(ctx context.Context) (moved bool, err error) {
	if space := j.parts.Scheduler.Room.Space(); !j.parts.Rules.HasSpareParity() || space.Free >= space.Stripe {
		return false, nil
	}
	group, err := j.shortStripes(ctx)
	if err != nil || len(group) < 2 {
		return false, err
	}
	m := mover.New(ctx, j.parts)
	defer m.Abandon()
	if err = m.Evacuate(group); err == nil {
		err = m.Flush()
	}
	return m.Moved(), err
}

// shortStripes returns the most stripes of one class that it finds to fit in one.
func (j *Job) shortStripes(ctx context.Context) (most []meta.Stripe, err error) {
	type gathering struct {
		stripes []meta.Stripe
		room    int64
	}
	classes := map[meta.Class]*gathering{}
	end := j.parts.DB.NewStripeID()
	err = j.parts.DB.EachStripe(ctx, end-min(end, stripe.ID(shortSearch)), func(s meta.Stripe) error {
		g := classes[s.Class]
		if g == nil {
			g = &gathering{room: j.parts.Scheduler.Room.SpaceFor(s.Class).Stripe}
			classes[s.Class] = g
		}
		fits := s.Live <= g.room && (len(g.stripes) > 0 || s.Live <= g.room/2)
		if !fits || !j.mayMerge(s) {
			return nil
		}
		g.stripes = append(g.stripes, s)
		g.room -= s.Live
		if len(g.stripes) > len(most) {
			most = g.stripes
		}
		return nil
	})
	return most, err
}

// mayMerge leaves damage to repair, and bytes that clones share in place: they would be copied for each.
func (j *Job) mayMerge(s meta.Stripe) bool {
	whole := j.parts.Store.Health(s.Record).Margin() == s.Code.Tolerance()
	return whole && !s.IsSet() && s.Live > 0 && s.Live <= s.Length && j.parts.CanWrite(s.Class)
}
