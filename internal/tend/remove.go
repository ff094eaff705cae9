package tend

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// RemoveDisk moves everything off a member and lets it go, or refuses before it has changed anything.
func (t *Tender) RemoveDisk(ctx context.Context, path string) error {
	m, err := t.pool.Members.Member(path)
	if err == nil && m.Role == meta.Active {
		if err = t.checkRemoval(ctx, m); err == nil {
			err = t.pool.Members.Drain(m.ID)
		}
	}
	if err != nil {
		return err
	}
	return t.FinishChange(ctx)
}

// FinishChange waits until replacements are rebuilt and draining disks are empty.
func (t *Tender) FinishChange(ctx context.Context) error {
	ctx, done := t.hurry(ctx)
	defer done()
	if err := errors.Join(t.pool.Reclaim(), t.mend(ctx, false), t.pool.Reclaim()); err != nil {
		return err
	}
	for _, m := range t.pool.Members.All() {
		if m.Role == meta.Draining {
			return fmt.Errorf("%s still holds shards that have nowhere to go; keep it connected, and make room or add a disk", m.Path)
		}
	}
	return nil
}

func (t *Tender) checkRemoval(ctx context.Context, m members.Status) error {
	p := t.pool
	if err := p.Reclaim(); err != nil {
		return err
	}
	left := p.Store.Writable()
	if m.Disk.Writable() {
		left--
	}
	if err := p.Scheme().Check(len(p.Members.Active()) - 1); err != nil {
		return fmt.Errorf("parity cannot spare %s: %w", m.Path, err)
	}
	cold := meta.Class{}.Protection(p.Scheme())
	stored, need := map[disks.ID]int64{}, 0.0
	err := t.eachStripe(ctx, 0, func(s meta.Stripe) error {
		due := s.Class.Protection(p.Scheme())
		if left <= due.Tolerance() {
			return fmt.Errorf("parity cannot spare %s: parity %d needs %d working disks, and %d would be left",
				m.Path, due.Tolerance(), due.Tolerance()+1, left)
		} else if slices.Contains(s.Disks, m.ID) && p.Store.Health(s.Record).Margin() < 0 {
			return fmt.Errorf("%s has a part in damaged files; bring back the missing disks, or delete what apprfs damaged lists", m.Path)
		}
		for _, id := range s.Disks {
			stored[id] += s.ShardSize()
		}
		need += float64(min(s.Live, s.Length)) * due.Overhead(left) / cold.Overhead(left)
		return nil
	})
	if short := int64(need) - p.Store.SpaceWithout(cold, m.ID, stored); err == nil && short > 0 {
		return fmt.Errorf("the other disks lack room for what is on %s; delete %s of files, or add a disk first",
			m.Path, humanize.IBytes(uint64(short)))
	}
	return err
}

// releaseDrained lets go of the draining members that no stripe names.
func (t *Tender) releaseDrained(ctx context.Context, state diskState) error {
	empty := slices.Clone(state.draining)
	if len(empty) == 0 {
		return nil
	}
	err := t.eachStripe(ctx, 0, func(s meta.Stripe) error {
		empty = slices.DeleteFunc(empty, func(id disks.ID) bool { return slices.Contains(s.Disks, id) })
		return nil
	})
	if err != nil {
		return err
	}
	for _, id := range empty {
		err = errors.Join(err, t.pool.Members.Release(id))
	}
	return err
}
