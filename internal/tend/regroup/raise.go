package regroup

import (
	"context"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/packing"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// Raiser buys spare parity for sets that span all disks, by making them narrower: four of 5+1 become five of 4+2.
type Raiser struct {
	parts Parts
	queue queue
	level int
}

// NewRaiser returns one, for one goroutine at a time.
func NewRaiser(parts Parts) *Raiser { return &Raiser{parts: parts} }

// Raise gives the members of one set at a level one more parity, and reports whether it did.
func (r *Raiser) Raise(ctx context.Context, level int) (progress bool, err error) {
	if level != r.level {
		r.level = level
		r.queue.clear()
	}
	return r.queue.advance(ctx, r.parts, goal(level), r.plan, r.parts.Write)
}

func (r *Raiser) plan(ctx context.Context) (steps []Step, err error) {
	p := r.parts
	stock, err := p.takeStock(ctx, func(s meta.Stripe, kind *Kind, group *packing.Group) {
		if p.Rules.MayHaveSpare(s) && kind.Parity == r.level {
			kind.Parity++
			group.Need = packing.Due
		}
	})
	if err != nil {
		return nil, err
	}
	return p.planDue(stock, stripe.Surplus), nil
}

// planDue returns the steps that give the members of Due groups new sets, and as many more as that makes worthwhile.
func (p Parts) planDue(stock *Stock, depth stripe.Depth) (steps []Step) {
	for _, kind := range Kinds(stock.Groups) {
		if stock.counts[lot{kind: kind, need: packing.Due}] == 0 {
			continue
		}
		for _, step := range packing.Pack(stock.Groups[kind], p.Shape(kind, Thrift)).Steps {
			steps = append(steps, Step{Kind: kind, Step: step, Depth: depth})
		}
	}
	return steps
}
