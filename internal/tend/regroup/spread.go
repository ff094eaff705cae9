package regroup

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/packing"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// Spread turns a home shard back into a stripe, for all the files that use it. The stripe gets the parity of the
// shard's set, or if there is no room for that, at least what the set can still lose. The caller has no Store.Hold.
func (p Parts) Spread(member stripe.ID, claim stripe.Claim) error {
	return p.Scheduler.Room.WriteSpare(func() error { return p.spread(member, claim) })
}

func (p Parts) spread(member stripe.ID, claim stripe.Claim) error {
	old, next, err := p.writeSpread(member, claim)
	if err != nil {
		return err
	}
	err = p.Scheduler.Room.Update(func(tx *meta.Tx) error {
		now, exists := tx.Stripe(member)
		if !exists || p.Store.Health(next).Margin() < p.leastFor(now) {
			return ErrStale
		}
		tx.AddStripe(next, old.Class)
		tx.Repoint([]meta.Copy{{From: meta.Piece{Stripe: member, Len: old.Length}, To: next.ID}})
		return nil
	})
	if err != nil {
		p.Store.Delete(next) // no record has ever named it
	}
	return err
}

// leastFor returns how many lost disks a member must survive wherever it goes.
func (p Parts) leastFor(member meta.Stripe) int {
	return min(p.Store.Health(member.Record).Margin(), p.ParityDue(member.Class, member.Set.Code.Parity))
}

// ParityDue returns what a set that has so much parity should have.
func (p Parts) ParityDue(class meta.Class, has int) int {
	floor := p.Rules.Tolerance(class)
	if p.Rules.TakesSpare(class) {
		return max(floor, min(has, p.Rules.Scheme().Parity))
	}
	return floor
}

func (p Parts) writeSpread(member stripe.ID, claim stripe.Claim) (old meta.Stripe, next stripe.Record, err error) {
	defer p.Store.Hold()()
	if old, err = p.DB.Stripe(member); err != nil {
		return old, next, err
	} else if !old.IsHomeShard() || old.Live == 0 {
		return old, next, ErrStale
	}
	as := p.Rules.AtLevel(old.Class, p.leastFor(old))
	as.Level = p.ParityDue(old.Class, old.Set.Code.Parity)
	next, err = p.Store.Copy(old.Record, p.DB.NewStripeID(), as, claim)
	return old, next, err
}

// Dissolver turns sets back into stripes where they cannot be made full, and the room is needed.
type Dissolver struct {
	parts Parts
	queue queue
}

// NewDissolver returns one.
func NewDissolver(parts Parts) *Dissolver { return &Dissolver{parts: parts} }

// Dissolve spreads the members of one set, if all sets together take more than so many percent above what stripes
// would. It reports whether it did.
func (d *Dissolver) Dissolve(ctx context.Context, percent int64) (progress bool, err error) {
	p := d.parts
	if p.DiskMissing() {
		return false, nil
	}
	plan := func(ctx context.Context) ([]Step, error) { return d.plan(ctx, percent) }
	return d.queue.advance(ctx, p, goal(percent), plan, func(step Step) error {
		for _, m := range step.Members {
			if err := d.spread(m.ID, step); err != nil {
				return err
			}
		}
		return nil
	})
}

// spread makes the widest stripe. A home disk fills before the others, and may have no room for a shard of it. One
// that passes that disk by will do then, if it is smaller than the set.
func (d *Dissolver) spread(member stripe.ID, step Step) error {
	p, width := d.parts, d.parts.Width(step.Kind.Parity)
	overhead := func(data int) float64 { return float64(data+step.Kind.Parity) / float64(data) }
	claim := stripe.Claim{Depth: stripe.Workspace, Overhead: overhead(width), Strict: true}
	err := p.Spread(member, claim)
	if errors.Is(err, syscall.ENOSPC) && width-1 > len(step.Members) {
		claim.Overhead = overhead(width - 1)
		return p.Spread(member, claim)
	}
	return err
}

// MakeRoom is for a writer who has run out. It gives up homes only where they take a tenth more room than stripes.
func (d *Dissolver) MakeRoom(ctx context.Context) (progress bool, err error) {
	if space := d.parts.Scheduler.Room.Space(); space.Free >= space.Stripe {
		return false, nil
	}
	return d.Dissolve(ctx, 10)
}

// plan takes the sets that waste most for their size, until the others are within the limit. It is kept short, since
// the need for room may pass.
func (d *Dissolver) plan(ctx context.Context, percent int64) (steps []Step, err error) {
	const most = 16
	p := d.parts
	stock, err := p.TakeStock(ctx)
	if err != nil {
		return nil, err
	}
	for _, kind := range Kinds(stock.Groups) {
		for _, g := range stock.Groups[kind] {
			if step := (Step{Kind: kind, Step: alone(g)}); g.Need != packing.Holed && p.wasteOf(step) > 0.1 {
				steps = append(steps, step)
			}
		}
	}
	slices.SortStableFunc(steps, func(a, b Step) int { return cmp.Compare(p.wasteOf(b), p.wasteOf(a)) })
	for i, step := range steps {
		if i == most || !stock.Wastes(percent) {
			return steps[:i], nil
		}
		stored, striped := p.roomOf(step)
		stock.Stored -= stored
		stock.Striped -= striped
	}
	return steps, nil
}

// roomOf returns the room that a step's set takes, and that its members would in stripes.
func (p Parts) roomOf(step Step) (stored, striped int64) {
	stored = int64(step.Kind.Parity) * stripe.HomeShardSize(step.Longest())
	for _, m := range step.Members {
		stored += stripe.HomeShardSize(m.Length)
		striped += p.Striped(step.Kind, m.Length)
	}
	return stored, striped
}

// wasteOf counts a header for each shard of the stripes, so that tiny members are not spread in vain.
func (p Parts) wasteOf(step Step) float64 {
	stored, striped := p.roomOf(step)
	headers := int64(len(step.Members)*(p.Width(step.Kind.Parity)+step.Kind.Parity)) * stripe.HomeShardSize(1)
	return float64(stored)/float64(striped+headers) - 1
}
