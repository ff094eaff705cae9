package repair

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
func (j *Job) RemoveDisk(ctx context.Context, path string) error {
	m, err := j.parts.Members.Member(path)
	if err == nil && m.Role == meta.Active {
		if err = j.checkRemoval(ctx, m); err == nil {
			err = j.parts.Members.Drain(m.ID)
		}
	}
	if err != nil {
		return err
	}
	return j.FinishChange(ctx)
}

// FinishChange waits until replacements are rebuilt and draining disks are empty.
func (j *Job) FinishChange(ctx context.Context) error {
	ctx, done := j.parts.Scheduler.Hurry(ctx)
	defer done()
	room := j.parts.Scheduler.Room
	pass := func(ctx context.Context) error {
		if len(j.disks(false).draining) > 0 {
			j.Revisit() // there may be room now for what the last pass had to leave
		}
		return j.Run(ctx)
	}
	for {
		if err := errors.Join(room.Reclaim(), j.parts.Lane.Do(ctx, pass), room.Reclaim()); err != nil {
			return err
		}
		all := j.parts.Members.All()
		at := slices.IndexFunc(all, func(m members.Status) bool { return m.Role == meta.Draining })
		if at < 0 {
			return nil
		}
		// The removal was checked to fit with every byte stored in the least room.
		if roomier, err := j.parts.Shrink(ctx); err != nil {
			return err
		} else if !roomier {
			return fmt.Errorf("%s still holds shards that have nowhere to go; keep it connected, and make room or add a disk", all[at].Path)
		}
	}
}

func (j *Job) checkRemoval(ctx context.Context, m members.Status) error {
	if err := j.parts.Scheduler.Room.Reclaim(); err != nil {
		return err
	}
	left := j.parts.Store.Writable()
	if m.Disk.Writable() {
		left--
	}
	if err := j.parts.Rules.Scheme().Check(len(j.parts.Members.Active()) - 1); err != nil {
		return fmt.Errorf("parity cannot spare %s: %w", m.Path, err)
	}
	cold := j.parts.Rules.Protection(meta.Class{Tier: meta.Cold})
	stored, need := map[disks.ID]int64{}, 0.0
	err := j.parts.DB.EachStripe(ctx, 0, func(s meta.Stripe) error {
		protection := j.parts.Rules.Protection(s.Class)
		if left <= protection.Tolerance() {
			return fmt.Errorf("parity cannot spare %s: parity %d needs %d working disks, and %d would be left",
				m.Path, protection.Tolerance(), protection.Tolerance()+1, left)
		} else if slices.Contains(s.Disks, m.ID) && j.parts.Store.Health(s.Record).Margin() < 0 {
			return fmt.Errorf("%s has a part in damaged files; bring back the missing disks, or delete what apprfs damaged lists and empty the trash", m.Path)
		}
		for i, id := range s.Disks {
			if i >= len(s.Members) || s.Members[i].Newest {
				stored[id] += s.SizeOf(i)
			}
		}
		need += float64(min(s.Live, s.Length)) * padding(s) * protection.Overhead(left) / cold.Overhead(left)
		return nil
	})
	need -= float64(j.parts.TrashStored(0)) / cold.Overhead(left)
	need += float64(2 * j.parts.Scheduler.Room.Space().Stripe) // the last stripes are there twice for a moment
	if short := int64(need) - j.parts.Store.SpaceWithout(cold, m.ID, stored); err == nil && short > 0 {
		return fmt.Errorf("the other disks lack room for what is on %s; delete %s of files, or add a disk first",
			m.Path, humanize.IBytes(uint64(short)))
	}
	return err
}

// padding returns how much headers and rounding add to a stripe's shards, as a factor. They will add as much to its next.
func padding(s meta.Stripe) float64 {
	return float64(s.ShardSize()) * float64(s.Code.Data) / float64(max(1, s.Length))
}

// releaseDrained lets go of the draining members that no stripe names.
func (j *Job) releaseDrained(ctx context.Context, state diskState) error {
	empty := slices.Clone(state.draining)
	if len(empty) == 0 {
		return nil
	}
	err := j.parts.DB.EachRecord(ctx, 0, func(s meta.Stripe) error {
		empty = slices.DeleteFunc(empty, func(id disks.ID) bool { return slices.Contains(s.Disks, id) })
		return nil
	})
	if err != nil {
		return err
	}
	for _, id := range empty {
		err = errors.Join(err, j.parts.Members.Release(id))
	}
	return err
}
