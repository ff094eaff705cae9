// Package sweep deletes the shards that nothing names, as a crash or an absence leaves them, and takes back those that
// a returning disk has of stripes that lack them. Repair runs it.
package sweep

import (
	"context"
	"slices"
	"strings"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// Members lists a pool's disks.
type Members interface{ All() []members.Status }

// Sweeper sweeps the disks of one pool.
type Sweeper struct {
	DB      *meta.DB
	Store   *stripe.Store
	Losses  *content.Losses
	Room    *schedule.Room
	Members Members
}

// Sweep goes through every disk, and reports whether it took any shard back.
func (s Sweeper) Sweep(ctx context.Context) (adopted bool, err error) {
	// An index that has lost a key would make live shards look stray.
	if _, err := s.DB.Verify(); err != nil {
		return false, err
	}
	for _, m := range s.Members.All() {
		if !m.Disk.Readable() {
			continue
		}
		for _, group := range list(m.Disk, stripe.Dir) {
			if !group.Dir {
				continue
			}
			took, err := s.sweepDir(m, stripe.Dir+"/"+group.Name)
			adopted = adopted || took
			if err != nil {
				return adopted, err
			} else if err := ctx.Err(); err != nil {
				return adopted, err
			}
		}
	}
	return adopted, nil
}

// list fails a disk that cannot be listed. It is swept again when it recovers.
func list(d *disks.Disk, dir string) []disks.Entry {
	entries, err := d.List(dir)
	if err != nil {
		d.Fail(err)
	}
	return entries
}

// verdict is what to do with the files of one directory.
type verdict struct {
	stray  []string
	needed []stripe.Shard
}

func (s Sweeper) sweepDir(m members.Status, dir string) (adopted bool, err error) {
	entries := list(m.Disk, dir)
	var v verdict
	err = s.Room.AllRecorded(func() (err error) {
		v, err = meta.Read(s.DB, func(tx *meta.Tx) verdict { return s.judge(tx, m.ID, dir, entries) })
		return err
	})
	// A disk that is no longer a member is only read from.
	if m.Role == meta.Retired || !m.Disk.Writable() {
		v.stray = nil
	}
	if err != nil || len(v.stray)+len(v.needed) == 0 {
		return false, err
	} else if err := s.Room.Begin(); err != nil {
		return false, err
	}
	adopted, err = s.adopt(m.ID, v.needed)
	if err != nil || len(v.stray) == 0 {
		return adopted, err
	}
	// A stray may belong to a deleted file and still wait for its sync, which would find it gone and blame the disk.
	// A commit waits for those syncs. If it fails, the room is needed all the more.
	_ = s.Room.Commit()
	// A commit on full disks writes parity too, which has its record only now.
	now, err := meta.Read(s.DB, func(tx *meta.Tx) verdict { return s.judge(tx, m.ID, dir, entries) })
	if err != nil {
		return adopted, err
	}
	return adopted, s.remove(m.Disk, slices.DeleteFunc(v.stray, func(name string) bool { return !slices.Contains(now.stray, name) }))
}

func (s Sweeper) judge(tx *meta.Tx, disk disks.ID, dir string, entries []disks.Entry) (v verdict) {
	for _, e := range entries {
		path, unfinished := strings.CutSuffix(dir+"/"+e.Name, disks.Unfinished)
		shard, ours := stripe.ParsePath(path)
		in, exists := tx.Stripe(shard.ID)
		current := exists && in.Salt == shard.Salt && shard.Index < len(in.Disks) && !unfinished
		switch {
		case !ours, exists && !in.Placed(), current && in.Disks[shard.Index] == disk:
		case current && s.lacks(in, shard.Index):
			if e.Size == in.ShardSize() && !slices.Contains(in.Disks, disk) {
				v.needed = append(v.needed, shard)
			}
		default:
			v.stray = append(v.stray, dir+"/"+e.Name)
		}
	}
	return v
}

// lacks reports whether the stripe's recorded copy of a shard is gone or damaged.
func (s Sweeper) lacks(in meta.Stripe, shard int) bool {
	health := s.Store.Health(in.Alone())
	return !health.Present().Has(shard) || health.Flawed().Has(shard)
}

func (s Sweeper) adopt(disk disks.ID, shards []stripe.Shard) (adopted bool, err error) {
	if len(shards) == 0 {
		return false, nil
	}
	defer s.Losses.Changed()
	err = s.Room.Update(func(tx *meta.Tx) error {
		for _, shard := range shards {
			in, ok := tx.Stripe(shard.ID)
			if !ok || in.Salt != shard.Salt || shard.Index >= len(in.Disks) || slices.Contains(in.Disks, disk) {
				continue
			}
			in.Disks = slices.Clone(in.Disks)
			in.Disks[shard.Index] = disk
			tx.MoveStripe(in.Record)
			tx.SetFlaws(in.Record, s.Store.Flaws(in.Record))
			adopted = true
		}
		return nil
	})
	return adopted, err
}

func (s Sweeper) remove(d *disks.Disk, stray []string) error {
	// What was judged stray may be named by the last commit still, or be in a reader's hands.
	if err := s.Room.Commit(); err != nil {
		return err
	}
	s.Store.WaitForReaders()
	for _, name := range stray {
		// A later writer may have adopted the shard, and a machine that was frozen cannot tell by its clock.
		if d.Remote() {
			_ = d.Check() // if the lease is lost, the disk refuses what follows
		}
		_ = d.Remove(name) // a failure marks the disk, which is swept again when it recovers
	}
	return nil
}
