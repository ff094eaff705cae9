package tend

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

const (
	// Looking at a disk's path wakes nothing. It is done often only while a disk is expected back.
	lookForAbsent = 2 * time.Second
	lookAtPresent = time.Minute
	// repairers is how many stripes are repaired between two syncs of a disk. The store lets few hold memory.
	repairers = 32
)

var errDisksChanged = errors.New("the disks have changed")

// watchLoop follows the disks. It is apart from the repairs, so that a long one does not hide a replacement.
func (t *Tender) watchLoop() {
	var checked time.Time
	for ; t.life.Err() == nil; sleep(t.life, lookForAbsent, nil) {
		due := time.Since(checked) >= lookAtPresent
		if due {
			checked = time.Now()
		}
		if due || len(t.disksNow(false).away) > 0 {
			t.pool.Members.Check()
			t.pool.Members.Recover(due)
			t.inventory.begin()
		}
	}
}

func (t *Tender) mendLoop() {
	p := t.pool
	t.workers.Go(t.watchLoop)
	for leastFree := p.Space().Free; p.ReadOnly == "" && t.life.Err() == nil; {
		wait := lookAtPresent
		if len(t.disksNow(false).away) > 0 {
			wait = lookForAbsent
		}
		// A repair that found no room may find some now.
		if space := p.Space(); space.Free < leastFree {
			leastFree = space.Free
		} else if space.Free > leastFree+max(space.Stripe, leastFree) {
			leastFree = space.Free
			t.mendMu.Lock()
			t.mendedAs = ""
			t.mendMu.Unlock()
		}
		t.inventory.begin()
		err := t.mend(t.life, false)
		if err == nil {
			wait, err = t.scrubSome(wait)
		}
		if err != nil && t.life.Err() == nil {
			p.Log.WithError(err).Warn("repair is held up; trying again later")
			sleep(t.life, lookForAbsent, nil)
			wait = lookAtPresent
		}
		sleep(t.life, wait, p.Hurt)
	}
}

// mend repairs what is known to be wrong. It goes through all stripes if the disks have changed, or if now, which
// also gives up on missing disks at once.
func (t *Tender) mend(ctx context.Context, now bool) error {
	t.mendMu.Lock()
	defer t.mendMu.Unlock()
	return t.mendLocked(ctx, now)
}

// mendEverything is mend, now, for as long as the inventory has more to find and repair keeps up with it.
func (t *Tender) mendEverything(ctx context.Context) error {
	for {
		if err := t.inventory.finish(ctx); err != nil {
			return err
		}
		err := outlastHangs(ctx, t.pool.Members, func() error { return t.mend(ctx, true) })
		if err != nil || !t.inventory.due() {
			return err
		}
	}
}

func (t *Tender) mendLocked(ctx context.Context, now bool) error {
	for full := now; ; {
		state := t.disksNow(now)
		err := t.mendFlawed(ctx, state, full || state.summary != t.mendedAs)
		if err == nil && (full || state.summary != t.mendedAs) {
			if err = t.mendAll(ctx, state); err == nil {
				t.mendedAs, full = state.summary, false
			}
		}
		if err == nil && t.pool.Unswept.Swap(false) {
			var adopted bool
			if adopted, err = t.sweep(ctx); err != nil {
				t.pool.Unswept.Store(true)
			} else if adopted {
				err, t.mendedAs = errDisksChanged, ""
			}
		}
		if !errors.Is(err, errDisksChanged) {
			return err
		}
	}
}

// eachStripe passes on the placed stripes from an ID on, a batch at a time.
func (t *Tender) eachStripe(ctx context.Context, from stripe.ID, fn func(meta.Stripe) error) error {
	for end := t.pool.NewStripeID(); from < end; {
		found, err := view(t.pool, func(tx *meta.Tx) []meta.Stripe { return tx.Stripes(from, 256) })
		if err != nil || len(found) == 0 {
			return err
		}
		for _, s := range found {
			if err := ctx.Err(); err != nil {
				return err
			}
			if from = s.ID + 1; s.Placed() && s.ID < end {
				if err := fn(s); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// mendFlawed repairs the stripes in which reads have found damage. Those that were given up before are tried
// again only if told.
func (t *Tender) mendFlawed(ctx context.Context, state diskState, again bool) error {
	p := t.pool
	for _, id := range p.Store.Flawed() {
		var s meta.Stripe
		var tried bool
		err := p.DB.View(func(tx *meta.Tx) error {
			s, _ = tx.Stripe(id)
			tried = s.Placed() && tx.HasFlaws(id, p.Store.Flaws(s.Record))
			return nil
		})
		switch {
		case err != nil:
		case !s.Placed() || len(p.Store.Flaws(s.Record)) == 0:
			p.Store.Forget(id)
		case again || !tried:
			err = t.repair(id, state, true)
		}
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// mendAll brings every stripe to what it is due, those nearest to loss first.
func (t *Tender) mendAll(ctx context.Context, state diskState) error {
	// Stripes that were placed before the disks changed must be on record; above all, before one is let go.
	t.writing.Lock()
	err := t.pool.Commit()
	t.writing.Unlock()
	if err != nil && len(state.draining) > 0 {
		return err
	}
	if err := t.protect(ctx, state); err != nil {
		return err
	}
	_, err = t.mendDue(ctx, state, "widen")
	return err
}

// protect gives back to each stripe the protection that it is due, by the quickest means.
func (t *Tender) protect(ctx context.Context, state diskState) error {
	p := t.pool
	state.urgent = true
	left, err := t.mendDue(ctx, state, "repair")
	if err != nil {
		return err
	} else if t.disksNow(state.impatient).summary != state.summary {
		return errDisksChanged
	} else if err := errors.Join(p.Members.Rebuilt(), t.releaseDrained(ctx, state)); err != nil {
		return err
	}
	if left > 0 {
		p.Log.WithField("stripes", left).Warn("repair has gone as far as it can; see apprfs status")
	} else if t.progress.unannounced.Swap(false) {
		p.Log.WithField("event", "repair-finished").Info("repair has finished")
	}
	return nil
}

// backlog sums up the stripes that have a remedy.
type backlog struct {
	margins        map[int]bool
	stripes, bytes int64
}

func (t *Tender) survey(ctx context.Context, state diskState) (backlog, error) {
	due := backlog{margins: map[int]bool{}}
	err := t.eachStripe(ctx, 0, func(s meta.Stripe) error {
		if r := t.remedy(s, state); r.needed() {
			due.margins[r.margin], due.stripes, due.bytes = true, due.stripes+1, due.bytes+s.Live
		}
		return nil
	})
	return due, err
}

// mendDue applies every remedy, and returns how many stripes still have one. It goes round for as long as those
// grow fewer, since on full disks one stripe's repair makes the room for the next.
func (t *Tender) mendDue(ctx context.Context, state diskState, name string) (left int64, err error) {
	due, err := t.survey(ctx, state)
	if err != nil || due.stripes == 0 {
		return 0, err
	} else if state.urgent {
		t.progress.unannounced.Store(true)
	}
	work := t.progress.begin(name, 0, due.bytes)
	defer work.end()
	for before := due.stripes + 1; err == nil && due.stripes > 0 && due.stripes < before; {
		for _, margin := range slices.Sorted(maps.Keys(due.margins)) {
			if err := t.mendMargin(ctx, state, margin, work); err != nil {
				return due.stripes, err
			}
		}
		if before, err = due.stripes, t.pool.Reclaim(); err == nil {
			due, err = t.survey(ctx, state)
		}
	}
	return due.stripes, err
}

// mendMargin deals with the stripes that can bear just so many more losses.
func (t *Tender) mendMargin(ctx context.Context, state diskState, margin int, work *task) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(repairers)
	m := t.newMover(ctx)
	defer m.abandon()
	var sparse []meta.Stripe
	// Moving the live part of a sparse stripe reads less than rebuilding it. What stays behind is rebuilt after all.
	emptySparse := func() error {
		err := t.compact(m, sparse)
		if err == nil {
			err = m.flush()
		}
		if errors.Is(err, stripe.ErrFull) {
			err = nil
		}
		for _, s := range sparse {
			if work.advance(s.Live); err == nil {
				err = t.repair(s.ID, state, false)
			}
		}
		sparse = nil
		return err
	}
	err := t.eachStripe(ctx, 0, func(s meta.Stripe) error {
		if r := t.remedy(s, state); !r.needed() || r.margin != margin {
			return nil
		} else if t.disksNow(state.impatient).summary != state.summary {
			return errDisksChanged
		} else if err := t.mendFlawed(ctx, state, false); err != nil {
			return err
		}
		if s.Sparse() && t.canRewrite(s.Class) {
			if sparse = append(sparse, s); len(sparse) == compactGroup {
				return emptySparse()
			}
			return nil
		}
		group.Go(func() error {
			began := time.Now()
			defer work.advance(s.Live)
			if err := t.repair(s.ID, state, false); err != nil {
				return err
			}
			return t.giveWay(ctx, began)
		})
		return nil
	})
	if err == nil {
		err = emptySparse()
	}
	if failed := group.Wait(); failed != nil {
		return failed
	}
	return err
}
