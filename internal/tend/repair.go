package tend

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// diskState is the members as one pass of repair sees them.
type diskState struct {
	impatient bool
	// urgent leaves alone the stripes that could only be made smaller, or moved to their place in a layout.
	urgent  bool
	working map[disks.ID]*disks.Disk
	// overdue disks are to have their shards put elsewhere.
	overdue        map[disks.ID]bool
	slots          map[disks.ID]int
	away, draining []disks.ID
	// summary is equal for equal states.
	summary string
}

// disksNow sums up the members. If impatient, a disk that is away is overdue at once.
func (t *Tender) disksNow(impatient bool) diskState {
	state := diskState{impatient: impatient, working: map[disks.ID]*disks.Disk{}, overdue: map[disks.ID]bool{}, slots: map[disks.ID]int{}}
	all := t.pool.Members.All()
	awaited := map[int]bool{}
	for _, m := range all {
		switch state.slots[m.ID] = m.Slot; {
		case m.Role != meta.Active:
		case m.Disk.Writable():
			state.working[m.ID] = m.Disk
		default:
			state.away = append(state.away, m.ID)
			state.overdue[m.ID] = impatient || !m.Since.IsZero() && time.Since(m.Since) >= t.opts.RepairDelay
			awaited[m.Slot] = !state.overdue[m.ID]
		}
	}
	var summary strings.Builder
	for _, m := range all {
		// The shards of a disk that was replaced wait for its heir, as the heir's own do.
		if m.Role != meta.Active && !awaited[m.Slot] {
			if state.overdue[m.ID] = true; m.Role == meta.Draining {
				state.draining = append(state.draining, m.ID)
			}
		}
		fmt.Fprintln(&summary, m.ID, m.Role, m.Disk.Readable(), m.Disk.Writable(), state.overdue[m.ID])
	}
	state.summary = summary.String()
	return state
}

// remedy is what can be done for a stripe now.
type remedy struct {
	margin int
	// recode is tried first. Failing that, shard i is rebuilt onto targets[i].
	recode  bool
	claim   stripe.Claim
	targets []*disks.Disk
}

func (r remedy) needed() bool { return r.recode || r.targets != nil }

func (r *remedy) rebuild(s meta.Stripe, shard int, onto *disks.Disk) {
	if r.targets == nil {
		r.targets = make([]*disks.Disk, len(s.Disks))
	}
	r.targets[shard] = onto
}

func (t *Tender) remedy(s meta.Stripe, state diskState) remedy {
	store := t.pool.Store
	health := store.Health(s.Record)
	r := remedy{margin: health.Margin(), claim: stripe.Replacing(s.Record)}
	if slices.ContainsFunc(s.Disks, func(id disks.ID) bool { return slices.Contains(state.draining, id) }) {
		r.claim = stripe.Claim{Depth: stripe.Workspace} // the removal was checked to fit
	}
	var homeless []int
	for i, id := range s.Disks {
		if state.overdue[id] && health.Rebuildable(coder.Set(0).With(i)) {
			homeless = append(homeless, i)
		} else if health.Flawed().Has(i) && state.working[id] != nil {
			r.rebuild(s, i, state.working[id])
		}
	}
	if len(homeless) > 0 {
		spares := store.Spares(s.Record, stripe.Workspace)
		// A replacement takes the shards of the disk it replaces, which keeps a layout as it was.
		for _, heirs := range []bool{true, false} {
			// A replacement may become as full as the disk was. The others keep some room for programs.
			if !heirs && len(homeless) > 0 && r.claim.Overhead > 0 {
				roomy := store.Spares(s.Record, stripe.Surplus)
				spares = slices.DeleteFunc(spares, func(d *disks.Disk) bool { return !slices.Contains(roomy, d) })
			}
			homeless = slices.DeleteFunc(homeless, func(i int) bool {
				at := slices.IndexFunc(spares, func(d *disks.Disk) bool { return !heirs || state.slots[d.ID] == state.slots[s.Disks[i]] })
				if at >= 0 {
					r.rebuild(s, i, spares[at])
					spares = slices.Delete(spares, at, at+1)
				}
				return at >= 0
			})
		}
	}
	if due := s.Class.Protection(t.pool.Scheme()); r.margin >= 0 {
		wanted := !state.urgent || s.Code.Tolerance() < due.Tolerance()
		rebuilt := s.Record
		rebuilt.Disks = slices.Clone(s.Disks)
		for i, d := range r.targets {
			if d != nil {
				rebuilt.Disks[i] = d.ID
			}
		}
		r.recode = len(homeless) > 0 && t.canRewrite(s.Class) || wanted && store.Improvable(rebuilt, due)
	}
	return r
}

// repair does what it can for one stripe. That there is no room, or too little left to go on, is no error.
// With recheck, what is known of its damage is first checked against the disks.
func (t *Tender) repair(id stripe.ID, state diskState, recheck bool) error {
	err := t.tryRepair(id, state, recheck)
	// The shards that earlier repairs have freed take room until they are reclaimed.
	if errors.Is(err, syscall.ENOSPC) && t.pool.Reclaim() == nil {
		err = t.tryRepair(id, state, false)
	}
	if errors.Is(err, syscall.ENOSPC) {
		return nil
	}
	return err
}

func (t *Tender) tryRepair(id stripe.ID, state diskState, recheck bool) error {
	p := t.pool
	defer t.repairing.lock(id)()
	if err := p.Begin(); err != nil {
		return err
	}
	// Room that has been promised to programs is theirs first. If it cannot be had, repair may still free some.
	if !p.Spare(meta.Class{}, stripe.MaxLength) {
		_ = p.Commit()
	}
	t.writing.RLock()
	defer t.writing.RUnlock()
	release := p.Store.Hold()
	s, err := view(p, func(tx *meta.Tx) meta.Stripe {
		s, _ := tx.Stripe(id)
		return s
	})
	if err != nil || !s.Placed() {
		release()
		return err
	}
	flaws := p.Store.Flaws(s.Record)
	if recheck && p.Store.Health(s.Record).Margin() < 0 {
		err = p.Store.Scrub(s.Record)
	}
	next, failure := t.apply(s, t.remedy(s, state))
	release()
	if !errors.Is(failure, stripe.ErrLost) && t.disksNow(state.impatient).summary == state.summary {
		err = errors.Join(err, failure)
	}
	left := p.Store.Flaws(next)
	if next.Equal(s.Record) && len(flaws) == 0 && len(left) == 0 {
		return err
	}
	err = errors.Join(err, p.Update(func(tx *meta.Tx) error {
		if current, ok := tx.Stripe(id); ok && current.Equal(s.Record) {
			tx.MoveStripe(next)
			tx.SetFlaws(id, left)
		} else if !ok {
			tx.Free(next)
		}
		return nil
	}))
	t.mended.Add(int64(max(0, len(flaws)-len(left))))
	if len(flaws) > 0 {
		p.LossChanged()
	}
	// A failing or draining disk is left with a shard that nothing names; it is swept or erased later.
	return err
}

// apply returns the stripe's record as far as the remedy worked.
func (t *Tender) apply(s meta.Stripe, r remedy) (stripe.Record, error) {
	store, due := t.pool.Store, s.Class.Protection(t.pool.Scheme())
	var failure error
	if r.recode {
		next, err := store.Recode(s.Record, due, r.claim)
		if err == nil && next.Code.Tolerance() >= min(due.Tolerance(), s.Code.Tolerance()) {
			return next, nil
		} else if err == nil {
			store.Delete(next) // a disk failed meanwhile
		}
		failure = err
	}
	if r.targets == nil {
		return s.Record, failure
	}
	next, err := store.Rebuild(s.Record, due.Tier, r.targets)
	if errors.Is(err, stripe.ErrLost) {
		// Some row is beyond parity. Each shard by itself may still gain.
		for i, d := range r.targets {
			if d != nil {
				one := make([]*disks.Disk, len(r.targets))
				one[i] = d
				next, _ = store.Rebuild(next, due.Tier, one) // a failure leaves the record as it was
			}
		}
	}
	return next, err
}
