package tiering

import (
	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// With spare parity, a delta stripe's tolerance is a floor, and free room buys it more, up to the pool's parity. The
// number of parity shards that it has is its level. Package spare decides on levels.

// SetDeltaLevel says what new delta stripes should get.
func (r *Rules) SetDeltaLevel(level int) { r.deltaLevel.Store(int32(level)) }

// TakesSpare reports whether a class gets spare parity. It leaves out what an owner has put below the pool's floor, since that was done to save room.
func (r *Rules) TakesSpare(class meta.Class) bool {
	floor := r.Tolerance(class)
	return r.HasSpareParity() && class.Tier == meta.Delta && floor >= r.scheme.DeltaParity && floor < r.scheme.Parity
}

// MayHaveSpare reports whether parity shards may be added to a stripe, and those above its floor taken away.
func (r *Rules) MayHaveSpare(s meta.Stripe) bool {
	return s.Placed() && !s.IsHomeShard() && s.Code.Kind == coder.RS && s.Code.Parity <= r.scheme.Parity && r.TakesSpare(s.Class)
}

// ForNew returns what a new stripe of a class must have, and what it gets if there is room.
func (r *Rules) ForNew(class meta.Class) stripe.Protection {
	p := r.Protection(class)
	if r.TakesSpare(class) {
		p.Level = int(r.deltaLevel.Load())
	}
	return p
}

// AtLevel returns the protection of a class with so many parity shards and no fewer, or with its floor if that is more.
func (r *Rules) AtLevel(class meta.Class, level int) stripe.Protection {
	return r.Protection(class).Raised(level)
}
