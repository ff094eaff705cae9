package packing

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"github.com/apprfs/apprfs/internal/store/stripe"
)

// packer makes one plan. Each group in turn is the base of a row, which is filled from the others.
type packer struct {
	shape Shape
	// bases are the groups whose turn has not come, the most urgent and then the longest first.
	bases []*group
	// robbed are those that have given some of their members, and still have others.
	robbed []*group
	racks  []*rack
	dice   *rand.Rand
}

type group struct {
	Group
	left   []*member
	size   int64 // of its longest member
	robbed bool
}

type member struct {
	Member
	of *group
	on *rack
	// size is Length, or Shape.Full if that is less.
	size int64
}

func newPacker(groups []Group, shape Shape) *packer {
	p := &packer{shape: shape, dice: rand.New(rand.NewPCG(1, 1))}
	for _, given := range groups {
		g := &group{Group: given}
		for _, m := range given.Members {
			placed := &member{Member: m, of: g, on: p.rackOf(m), size: min(m.Length, shape.Full)}
			placed.on.add(placed)
			g.left = append(g.left, placed)
			g.size = max(g.size, placed.size)
		}
		if g.Need != Tight {
			p.bases = append(p.bases, g)
		}
	}
	slices.SortStableFunc(p.bases, func(a, b *group) int { return cmp.Or(cmp.Compare(a.Need, b.Need), cmp.Compare(b.size, a.size)) })
	for _, r := range p.racks {
		r.sort()
	}
	return p
}

func (p *packer) rackOf(m Member) *rack {
	if i := slices.IndexFunc(p.racks, func(r *rack) bool { return r.disk == m.Disk }); i >= 0 {
		return p.racks[i]
	}
	p.racks = append(p.racks, &rack{disk: m.Disk})
	return p.racks[len(p.racks)-1]
}

// run works in chains: steps that draw on the same groups. A chain is kept as far as its last step that pays.
func (p *packer) run() (plan Plan) {
	var chain Plan
	for base := p.nextBase(); base != nil; base = p.nextBase() {
		step := p.row(base)
		if len(step.Members) > step.Own || base.Need <= Holed {
			written := int64(p.shape.Parity) * stripe.HomeShardSize(step.Longest())
			chain.Steps = append(chain.Steps, step)
			chain.Written += written
			chain.Gain += step.Frees - written
		}
		if base.Need <= Due || p.shape.worth(chain) > 0 {
			plan.Steps = append(plan.Steps, chain.Steps...)
			plan.Written += chain.Written
			plan.Gain += chain.Gain
			chain = Plan{}
		} else if len(p.robbed) == 0 {
			chain = Plan{}
		}
	}
	return plan
}

// nextBase finishes what has been begun before it starts on a group that could be left alone.
func (p *packer) nextBase() *group {
	for len(p.bases) > 0 && len(p.bases[0].left) == 0 {
		p.bases = p.bases[1:]
	}
	switch {
	case len(p.bases) > 0 && (p.bases[0].Need <= Holed || len(p.robbed) == 0):
		return p.bases[0]
	case len(p.robbed) > 0:
		return slices.MaxFunc(p.robbed, func(a, b *group) int { return cmp.Compare(len(a.left), len(b.left)) })
	}
	return nil
}

func (p *packer) row(base *group) Step {
	step := Step{Base: base.Group, Own: min(len(base.left), p.shape.Width)}
	var size int64
	for range step.Own {
		size = max(size, base.left[0].size)
		p.take(base.left[0], &step)
	}
	p.rankRacks(size)
	// Like lengths come first, whichever disk has them.
	for _, find := range []func(*rack) *member{
		func(r *rack) *member { return p.alike(r, size) },
		func(r *rack) *member { return r.shorter(size, Fresh) },
		func(r *rack) *member { return p.longerWhole(r, size, &step) },
		func(r *rack) *member { return r.shorter(size, Loose) },
	} {
		p.fill(&step, find)
	}
	return step
}

// fill adds at most one member from each disk that the row lacks.
func (p *packer) fill(step *Step, find func(*rack) *member) {
	others := slices.Clone(p.racks)
	for len(step.Members) < p.shape.Width && len(others) > 0 {
		r := slices.MaxFunc(others, compareRacks)
		others = slices.DeleteFunc(others, func(other *rack) bool { return other == r })
		if step.uses(r) {
			continue
		}
		if m := find(r); m != nil {
			p.take(m, step)
		}
	}
}

// rankRacks prepares for a row of members of some size.
func (p *packer) rankRacks(size int64) {
	var all, fresh int64
	for _, r := range p.racks {
		all += r.total()
		fresh += r.bytes[Fresh]
	}
	width := int64(p.shape.Width)
	for _, r := range p.racks {
		r.crowded = r.total() > all/width-size
		r.fresh = r.bytes[Fresh]
		// A film that always has the same partners leaves sets that cannot be merged when it is deleted.
		if r.fresh > 0 && r.fresh < fresh/width-2*size {
			r.fresh = 1 + p.dice.Int64N(r.fresh)
		}
	}
}

// compareRacks ranks highest the disk that a row should draw on first.
func compareRacks(a, b *rack) int {
	rank := func(r *rack) int {
		rank := min(r.robbed, 1)
		if r.crowded {
			rank += 2
		}
		return rank
	}
	return cmp.Or(cmp.Compare(a.fresh, b.fresh), cmp.Compare(rank(a), rank(b)),
		cmp.Compare(a.bytes[Due]+a.bytes[Holed], b.bytes[Due]+b.bytes[Holed]), cmp.Compare(a.total(), b.total()))
}

func (s *Step) uses(r *rack) bool {
	return slices.ContainsFunc(s.Members, func(m Member) bool { return m.Disk == r.disk })
}

func (p *packer) take(m *member, step *Step) {
	g := m.of
	step.Members = append(step.Members, m.Member)
	step.From = append(step.From, g.Set)
	if !g.robbed {
		g.robbed = true
		p.robbed = append(p.robbed, g)
		for _, other := range g.left {
			other.on.robbed++
		}
	}
	m.on.remove(m)
	g.left = slices.DeleteFunc(g.left, func(other *member) bool { return other == m })
	if len(g.left) == 0 {
		step.Frees += g.Frees
		p.robbed = slices.DeleteFunc(p.robbed, func(other *group) bool { return other == g })
	}
}

func isAlike(a, b int64) bool { return min(a, b) >= max(a, b)*3/4 }

// alike prefers a fresh member, which saves a set, and then one from the group that is nearest to being empty.
func (p *packer) alike(r *rack, size int64) (found *member) {
	if m := r.nearest(Fresh, size); m != nil {
		return m
	}
	for _, g := range p.robbed {
		for _, m := range g.left {
			if m.on == r && isAlike(m.size, size) && (found == nil || len(g.left) < len(found.of.left)) {
				found = m
			}
		}
	}
	for need := Due; need < needs && found == nil; need++ {
		found = r.nearest(need, size)
	}
	return found
}

// longerWhole finds a longer member for a fresh row, from a group that fits into the row as a whole. It takes the
// rest of that group itself. The row's parity then replaces the group's, and so costs no room.
func (p *packer) longerWhole(r *rack, size int64, step *Step) *member {
	const mostTimes, mostTries = 8, 16
	fits := func(g *group) bool {
		return len(step.Members)+len(g.left) <= p.shape.Width && !slices.ContainsFunc(g.left, func(m *member) bool { return step.uses(m.on) })
	}
	for need := Holed; need <= Loose && step.Base.Need == Fresh; need++ {
		list, at := r.lists[need], r.find(need, size)
		for _, m := range slices.Backward(list[max(0, at-mostTries):at]) {
			if m.of.size > mostTimes*size || !fits(m.of) {
				continue
			}
			for _, other := range slices.Clone(m.of.left) {
				if other != m {
					p.take(other, step)
				}
			}
			return m
		}
	}
	return nil
}
