package repair

import (
	"slices"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// remedy is what can be done for a stripe now.
type remedy struct {
	stripe meta.Stripe
	margin int
	// recode is tried first, as a protection and with a claim. Failing that, shard i is rebuilt onto targets[i].
	recode  bool
	as      stripe.Protection
	claim   stripe.Claim
	targets []*disks.Disk
}

func (r remedy) needed() bool { return r.recode || r.targets != nil }

func (r *remedy) rebuild(shard int, onto *disks.Disk) {
	if r.targets == nil {
		r.targets = make([]*disks.Disk, len(r.stripe.Disks))
	}
	r.targets[shard] = onto
}

// rebuilt returns the record that the stripe would have once its shards were rebuilt.
func (r remedy) rebuilt() stripe.Record {
	rec := r.stripe.Record
	rec.Disks = slices.Clone(rec.Disks)
	for i, d := range r.targets {
		if d != nil {
			rec.Disks[i] = d.ID
		}
	}
	return rec
}

func (j *Job) remedy(s meta.Stripe, state diskState) remedy {
	store := j.parts.Store
	health := store.Health(s.Record)
	r := remedy{stripe: s, margin: health.Margin(), claim: stripe.Replacing(s.Record)}
	draining := slices.ContainsFunc(s.Disks, func(id disks.ID) bool { return slices.Contains(state.draining, id) })
	if draining {
		r.claim = stripe.Claim{Depth: stripe.Margin} // it may grow, and the workspace is needed to make room for the rest
	}
	var homeless []int
	for i, id := range s.Disks {
		if i < len(s.Members) && !s.Members[i].Newest {
			continue // it is rebuilt with the set that it has joined since
		} else if state.overdue[id] && health.Rebuildable(coder.Set(0).With(i)) {
			homeless = append(homeless, i)
		} else if health.Flawed().Has(i) && state.working[id] != nil {
			r.rebuild(i, state.working[id])
		}
	}
	if len(homeless) > 0 {
		homeless = j.findHomes(&r, homeless, state, draining)
	}
	if r.margin >= 0 && !s.IsSet() {
		j.considerRecoding(&r, state, len(homeless) > 0, draining)
	}
	return r
}

// considerRecoding decides whether the stripe is to be written again, and as what. homeless says that some of its
// shards have no disk to be rebuilt on.
func (j *Job) considerRecoding(r *remedy, state diskState, homeless, draining bool) {
	store, rules, s := j.parts.Store, j.parts.Rules, r.stripe
	floor := rules.Protection(s.Class)
	r.as = rules.ForNew(s.Class)
	if rules.MayHaveSpare(s) {
		r.as.Level = max(s.Code.Parity, r.as.Level)
	}
	if !rules.MayHaveSpare(s) || s.Code.Parity <= floor.Tolerance() {
		wanted := !state.urgent || s.Code.Tolerance() < floor.Tolerance()
		r.recode = homeless && j.parts.CanWrite(s.Class) || wanted && store.Improvable(r.rebuilt(), floor)
		if !homeless && s.Code.Tolerance() == floor.Tolerance() {
			r.as = floor // it is only being widened, to save room
		}
		return
	}
	same := rules.AtLevel(s.Class, s.Code.Parity)
	switch {
	case homeless && (draining || r.margin < floor.Tolerance()):
		r.recode = j.parts.CanWrite(s.Class)
	case state.urgent:
	case homeless:
		// It still has its floor. Its level is won back only from plenty of room, or that would cost others theirs.
		space := j.parts.Scheduler.Room.Space()
		r.as, r.claim = same, stripe.Claim{Depth: stripe.Surplus}
		r.recode = space.Free > space.Total/8 && store.Writable() > s.Code.Parity && store.Fits(same, s.Length, r.claim)
	case s.Code.Data < rules.Scheme().Spec(coder.Key, store.Writable()).Data:
		// It is from a time of fewer disks. One that is only narrow from giving parity back is left to package spare.
		r.as = same
		r.recode = store.Improvable(r.rebuilt(), same)
	}
}

// findHomes chooses a disk for each shard that it can, and returns the others.
func (j *Job) findHomes(r *remedy, shards []int, state diskState, draining bool) (homeless []int) {
	spares := j.parts.Store.Spares(r.stripe.Record, stripe.Workspace)
	assign := func(suits func(shard int, d *disks.Disk) bool) {
		shards = slices.DeleteFunc(shards, func(shard int) bool {
			at := slices.IndexFunc(spares, func(d *disks.Disk) bool { return suits(shard, d) })
			if at >= 0 {
				r.rebuild(shard, spares[at])
				spares = slices.Delete(spares, at, at+1)
			}
			return at >= 0
		})
	}
	// A replacement takes the shards of the disk that it replaces, which keeps a layout as it was.
	assign(func(shard int, d *disks.Disk) bool { return state.slots[d.ID] == state.slots[r.stripe.Disks[shard]] })
	if len(shards) == 0 {
		return nil
	}
	// It may become as full as that disk was. The others keep some room for programs.
	depth := stripe.Surplus
	if draining {
		depth = stripe.Margin
	}
	roomy := j.parts.Store.Spares(r.stripe.Record, depth)
	// A film's home shards must not be scattered, so those are left to package regroup.
	assign(func(shard int, d *disks.Disk) bool {
		return shard >= len(r.stripe.Members) && slices.Contains(roomy, d)
	})
	return shards
}
