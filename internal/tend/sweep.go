package tend

import (
	"context"
	"slices"
	"strings"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// sweep deletes the shards that nothing names, and takes back those that a returning disk has of stripes that
// lack them. It reports whether it took any.
func (t *Tender) sweep(ctx context.Context) (adopted bool, err error) {
	p := t.pool
	// An index that has lost a key would make live shards look stray.
	if _, err := p.DB.Verify(); err != nil {
		return false, err
	}
	for _, m := range p.Members.All() {
		if !m.Disk.Readable() {
			continue
		}
		groups, err := m.Disk.List(stripe.Dir)
		if err != nil {
			m.Disk.Fail(err)
		}
		for _, group := range groups {
			if !group.Dir {
				continue
			}
			took, err := t.sweepDir(m, stripe.Dir+"/"+group.Name)
			if adopted = adopted || took; err != nil {
				return adopted, err
			} else if err := ctx.Err(); err != nil {
				return adopted, err
			}
		}
	}
	return adopted, nil
}

func (t *Tender) sweepDir(m members.Status, dir string) (adopted bool, err error) {
	p := t.pool
	entries, err := m.Disk.List(dir)
	if err != nil {
		m.Disk.Fail(err)
	}
	var stray []string
	var found []stripe.Shard
	t.writing.Lock()
	err = p.DB.View(func(tx *meta.Tx) error {
		stray, found = nil, nil
		for _, e := range entries {
			path, unfinished := strings.CutSuffix(dir+"/"+e.Name, disks.Unfinished)
			shard, ours := stripe.ParsePath(path)
			s, exists := tx.Stripe(shard.ID)
			switch current := exists && s.Salt == shard.Salt && shard.Index < len(s.Disks) && !unfinished; {
			case !ours, exists && !s.Placed(), current && s.Disks[shard.Index] == m.ID:
			case current && t.lacks(s, shard.Index):
				if e.Size == s.ShardSize() && !slices.Contains(s.Disks, m.ID) {
					found = append(found, shard)
				}
			default:
				stray = append(stray, dir+"/"+e.Name)
			}
		}
		return nil
	})
	t.writing.Unlock()
	// A disk that is no longer a member is only read from.
	if m.Role == meta.Retired || !m.Disk.Writable() {
		stray = nil
	}
	if err != nil || len(stray)+len(found) == 0 {
		return false, err
	} else if err := p.Begin(); err != nil {
		return false, err
	}
	if adopted, err = t.adopt(m.ID, found); err != nil || len(stray) == 0 {
		return adopted, err
	}
	// What was judged stray may be named by the last commit still, or be in a reader's hands.
	if err := p.Commit(); err != nil {
		return adopted, err
	}
	p.Store.WaitForReaders()
	for _, name := range stray {
		// A later writer may have adopted the shard, and a machine that was frozen cannot tell by its clock.
		if m.Disk.Remote() {
			_ = m.Disk.Check() // if the lease is lost, the disk refuses what follows
		}
		_ = m.Disk.Remove(name) // a failure marks the disk, which is swept again when it recovers
	}
	return adopted, nil
}

// lacks reports whether the stripe's recorded copy of a shard is gone or damaged.
func (t *Tender) lacks(s meta.Stripe, shard int) bool {
	health := t.pool.Store.Health(s.Record)
	return !health.Present().Has(shard) || health.Flawed().Has(shard)
}

func (t *Tender) adopt(disk disks.ID, shards []stripe.Shard) (adopted bool, err error) {
	if len(shards) == 0 {
		return false, nil
	}
	defer t.pool.LossChanged()
	err = t.pool.Update(func(tx *meta.Tx) error {
		for _, shard := range shards {
			if s, ok := tx.Stripe(shard.ID); ok && s.Salt == shard.Salt && !slices.Contains(s.Disks, disk) {
				s.Disks = slices.Clone(s.Disks)
				s.Disks[shard.Index], adopted = disk, true
				tx.MoveStripe(s.Record)
				tx.SetFlaws(s.ID, t.pool.Store.Flaws(s.Record))
			}
		}
		return nil
	})
	return adopted, err
}
