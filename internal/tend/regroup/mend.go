package regroup

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/packing"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// Departure is the disks whose shards must be put elsewhere.
type Departure struct {
	// Leaving holds those that are given up, and Draining those of them that the owner is removing.
	Leaving  map[disks.ID]bool
	Draining []disks.ID
	// Check follows each step, and fails if the work is to stop.
	Check func() error
}

// Mend does for sets what rebuilding their shards cannot. A member on a disk that is leaving becomes a stripe, until its
// film is gathered again, and the others get sets that fit the remaining disks and the pool's parity. So do the sound members
// of a set that bad blocks have put past its parity. It returns how many sets it had to leave as they are.
func (p Parts) Mend(ctx context.Context, d Departure) (left int, err error) {
	// Sets that are below their floor go first. They may take spare parity's room, and if need be keep none themselves.
	for _, m := range []mending{{urgent: true}, {urgent: true, atFloor: true}, {}} {
		m.Parts, m.Departure = p, d
		for progress := true; progress; {
			if progress, err = m.round(ctx); err != nil {
				return m.due, err
			}
		}
		if m.atFloor {
			left = m.due
		}
	}
	return left, nil
}

// mending is one part of Mend.
type mending struct {
	Parts
	Departure
	urgent, atFloor bool
	// due counts the sets that the last round found.
	due int
}

// round mends as many sets as one plan holds, and reports whether it has got anywhere.
func (m *mending) round(ctx context.Context) (progress bool, err error) {
	sets, err := m.find(ctx)
	if err != nil || len(sets) == 0 {
		return false, err
	}
	var bytes int64
	for _, s := range sets {
		bytes += s.Live
	}
	task := m.Scheduler.Progress.Begin("regroup", 0, bytes)
	defer task.End()
	do := func(size int64, write func() error) error {
		defer task.Advance(size)
		err := m.write(write)
		progress = progress || err == nil
		if err != nil && !Passable(err) {
			return errors.Join(m.Check(), err)
		}
		return errors.Join(m.Check(), ctx.Err())
	}
	// A set frees its room only once all its members have left, so a few are finished before more are begun.
	for chunk := range slices.Chunk(sets, window/8) {
		for _, s := range chunk {
			for i, member := range s.Members {
				if !m.mustSpread(s, i) {
					continue
				} else if err := do(member.Length, func() error { return m.spread(member.ID, stripe.Claim{Depth: min(stripe.Margin, m.depth(s))}) }); err != nil {
					return progress, err
				}
			}
		}
		steps, err := m.plan(ctx, chunk)
		if err != nil {
			return progress, err
		}
		for _, step := range steps {
			if err := do(step.Longest()*int64(step.Own), func() error { return m.Parts.write(step) }); err != nil {
				return progress, err
			}
		}
	}
	return progress, nil
}

func (m *mending) write(fn func() error) error {
	room := m.Scheduler.Room
	if !m.urgent {
		if space := room.Space(); space.Free <= space.Total/8 {
			return syscall.ENOSPC
		}
		return room.WriteSpare(fn)
	}
	return room.Write(fn)
}

// find returns the sets that are due, those nearest to loss first.
func (m *mending) find(ctx context.Context) (sets []meta.Stripe, err error) {
	m.due = 0
	margin := func(s meta.Stripe) int { return m.Store.Health(s.Record).Margin() }
	keepWorst := func() {
		slices.SortStableFunc(sets, func(a, b meta.Stripe) int { return margin(a) - margin(b) })
		sets = sets[:min(len(sets), window)]
	}
	err = m.eachSet(ctx, func(s meta.Stripe) error {
		if m.isDue(s) {
			m.due++
			sets = append(sets, s)
		}
		if len(sets) == 2*window {
			keepWorst()
		}
		return nil
	})
	keepWorst()
	return sets, err
}

func (m *mending) isDraining(s meta.Stripe) bool {
	return slices.ContainsFunc(s.Disks, func(id disks.ID) bool { return slices.Contains(m.Draining, id) })
}

func (m *mending) depth(s meta.Stripe) stripe.Depth {
	if m.isDraining(s) {
		return stripe.Workspace // the removal was checked to fit
	}
	return stripe.Surplus
}

func (m *mending) isDue(s meta.Stripe) bool {
	if !m.CanWrite(s.Class) {
		return false
	}
	doubled := len(slices.Compact(slices.Sorted(slices.Values(s.Disks)))) < len(s.Disks)
	leaves := slices.ContainsFunc(s.Disks, func(id disks.ID) bool { return m.Leaving[id] })
	misfit := s.Code.Parity != m.ParityDue(s.Class, s.Code.Parity) || !m.Rules.AllowsHomes()
	health := m.Store.Health(s.Record)
	if !doubled && !leaves && !misfit && !health.Spoilt() {
		return false
	}
	movable := false
	for i := range s.Members {
		movable = movable || m.mustSpread(s, i) || m.canJoin(s, i)
	}
	pressing := m.isDraining(s) || health.Margin() < m.Rules.Tolerance(s.Class)
	return movable && (pressing || misfit) == m.urgent
}

// mustSpread holds for a member that has no home any more, and can still be read.
func (m *mending) mustSpread(s meta.Stripe, i int) bool {
	homeless := m.Leaving[s.Disks[i]] || !m.Rules.AllowsHomes()
	return s.Members[i].Guarded() && homeless && !m.Store.Health(s.Member(i)).Lost(0, s.Members[i].Length)
}

func (m *mending) awaitsSpreading(s meta.Stripe) bool {
	for i := range s.Members {
		if m.mustSpread(s, i) {
			return true
		}
	}
	return false
}

// canJoin holds for a member that is sound at home. Any other stays in its set, which keeps what may yet save it.
func (m *mending) canJoin(s meta.Stripe, i int) bool {
	health := m.Store.Health(s.Member(i).Alone())
	return s.Members[i].Guarded() && m.Rules.AllowsHomes() && !m.Leaving[s.Disks[i]] && health.Margin() == 0 && health.Flawed() == 0
}

// plan gives the members that stay at home new sets, with partners from those that are whole.
func (m *mending) plan(ctx context.Context, sets []meta.Stripe) ([]Step, error) {
	due := map[stripe.ID]bool{}
	for _, s := range sets {
		due[s.ID] = true
	}
	stock, err := m.takeStock(ctx, func(s meta.Stripe, kind *Kind, _ *packing.Group) {
		if due[s.ID] || m.isDue(s) {
			kind.Parity = -1 // no partner
		}
	})
	if err != nil {
		return nil, err
	}
	depth := stripe.Surplus
	for _, planned := range sets {
		s, err := m.DB.Stripe(planned.ID)
		if err != nil {
			return nil, err
		}
		if m.isDraining(s) && m.awaitsSpreading(s) {
			continue // it has to stay for that member, so a new one would take room and free none
		}
		g := packing.Group{Set: s.ID, Need: packing.Due, Frees: s.Stored()}
		for i, member := range s.Members {
			if m.canJoin(s, i) {
				g.Members = append(g.Members, packing.Member{ID: member.ID, Disk: s.Disks[i], Length: member.Length})
			}
		}
		if len(g.Members) > 0 {
			stock.add(Kind{s.Class, m.parityFor(s)}, g, nil)
			depth = max(depth, m.depth(s))
		}
	}
	steps := m.planDue(stock, depth)
	for i := range steps {
		steps[i].lowers = true
	}
	return steps, nil
}

// parityFor keeps a set's level as far as the disks allow. At the floor it keeps what the set can still lose.
func (m *mending) parityFor(s meta.Stripe) int {
	due := m.ParityDue(s.Class, s.Code.Parity)
	if m.atFloor {
		due = max(m.Rules.Tolerance(s.Class), min(due, m.Store.Health(s.Record).Margin()))
	}
	return min(due, m.Store.Writable()-1)
}
