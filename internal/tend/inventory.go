package tend

import (
	"context"
	"errors"
	"path"
	"slices"
	"sync"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

const (
	// inventoryBatch is how many stripe records are held at once: those of one directory of shards.
	inventoryBatch = 4096
	// maxFlawed bounds the memory for a disk that lacks millions of shards. The search waits there for repair.
	maxFlawed = 32768
	// inventoryPatience is how long a status waits for a search that has just begun, which is enough for a small pool.
	inventoryPatience = 2 * time.Second
)

// inventory finds the shards that are missing or cut short on disks that are present, by comparing directory
// listings with the index. Nothing else would show that a disk was put back from an old copy, or was trimmed by
// fsck. Each disk is searched once after the mount and once after each return, so an idle pool stays silent.
type inventory struct {
	life context.Context
	pool *pool.Pool

	mu      sync.Mutex
	visits  map[disks.ID]*visit
	running *search // nil if none is
}

// visit is one stay of a disk in the pool. Only the running search changes it, with inventory.mu held.
type visit struct {
	disk     *disks.Disk
	returned time.Time
	next     stripe.ID // the first stripe that has not been looked for
	complete bool
}

// search is one pass over the stripes.
type search struct {
	began time.Time
	done  chan struct{}
	err   error // set before done is closed
}

func newInventory(life context.Context, p *pool.Pool) *inventory {
	return &inventory{life: life, pool: p, visits: map[disks.ID]*visit{}}
}

// pending returns the visits that are not complete. The caller holds mu.
func (v *inventory) pending() (pending []*visit) {
	for _, m := range v.pool.Members.All() {
		if !m.Disk.Readable() {
			continue
		}
		if !v.visits[m.ID].covers(m) {
			v.visits[m.ID] = &visit{disk: m.Disk, returned: m.Returned, complete: v.pool.Created && m.Returned.IsZero()}
		}
		if !v.visits[m.ID].complete {
			pending = append(pending, v.visits[m.ID])
		}
	}
	return pending
}

func (v *visit) covers(m members.Status) bool {
	return v != nil && v.disk == m.Disk && v.returned.Equal(m.Returned)
}

func (v *inventory) mayGoOn() bool {
	return v.life.Err() == nil && v.pool.Store.FlawedCount() < maxFlawed
}

// due reports whether a search would get anywhere.
func (v *inventory) due() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return len(v.pending()) > 0 && v.mayGoOn()
}

// begin starts a search if one is due, and returns the one that is running, or nil.
func (v *inventory) begin() *search {
	v.mu.Lock()
	defer v.mu.Unlock()
	if pending := v.pending(); v.running == nil && len(pending) > 0 && v.mayGoOn() {
		s := &search{began: time.Now(), done: make(chan struct{})}
		v.running = s
		go func() {
			s.err = v.search(pending)
			v.mu.Lock()
			defer v.mu.Unlock()
			v.running = nil
			close(s.done)
		}()
	}
	return v.running
}

// finish searches as far as it can.
func (v *inventory) finish(ctx context.Context) error {
	for s := v.begin(); s != nil; s = v.begin() {
		select {
		case <-s.done:
			if s.err != nil {
				return s.err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// unchecked returns how many disks are still to be searched.
func (v *inventory) unchecked() int {
	patience := inventoryPatience
	if s := v.begin(); s != nil {
		patience -= time.Since(s.began)
	}
	ctx, cancel := context.WithTimeout(v.life, patience)
	defer cancel()
	_ = v.finish(ctx) // what it could not search stays pending
	v.mu.Lock()
	defer v.mu.Unlock()
	return len(v.pending())
}

// wait returns once no search is running. The inventory's life must have ended.
func (v *inventory) wait() {
	if s := v.begin(); s != nil {
		<-s.done
	}
}

func (v *inventory) search(visits []*visit) error {
	failures := make([]error, len(visits))
	var wg sync.WaitGroup
	for i, at := range visits {
		wg.Go(func() { failures[i] = v.searchDisk(at) })
	}
	wg.Wait()
	return errors.Join(failures...)
}

func (v *inventory) searchDisk(at *visit) error {
	p, lacking := v.pool, 0
	defer func() {
		if lacking > 0 {
			p.Log.WithField("event", "corruption").WithField("disk", at.disk.Path).
				Warnf("shards that are missing or cut short: %d", lacking)
		}
	}()
	for !at.complete && at.disk.Readable() && v.mayGoOn() {
		// The records are read before the directory, so a shard that one names was there by the time of the listing.
		batch, err := v.shardsOn(at.disk.ID, at.next)
		if err != nil {
			return err
		}
		found, err := v.noteLacking(at.disk, batch.shards)
		if lacking += found; err != nil {
			return err
		}
		v.mu.Lock()
		at.next = batch.next
		at.complete = batch.last
		v.mu.Unlock()
	}
	return nil
}

// expected is a shard that the index says is on a disk.
type expected struct {
	stripe.Shard
	size int64
}

// shardBatch is some shards of one directory, and the stripe to go on from.
type shardBatch struct {
	shards []expected
	next   stripe.ID
	last   bool
}

func (v *inventory) shardsOn(disk disks.ID, from stripe.ID) (shardBatch, error) {
	return view(v.pool, func(tx *meta.Tx) (batch shardBatch) {
		stripes := tx.Stripes(from, inventoryBatch)
		batch.last = len(stripes) < inventoryBatch
		for _, s := range stripes {
			if s.ID/inventoryBatch != stripes[0].ID/inventoryBatch {
				batch.last = false
				break
			}
			batch.next = s.ID + 1
			if i := slices.Index(s.Disks, disk); i >= 0 {
				batch.shards = append(batch.shards, expected{s.Shard(i), s.ShardSize()})
			}
		}
		return batch
	})
}

// noteLacking tells the store of the shards that the disk lacks, and returns how many of them were news.
func (v *inventory) noteLacking(d *disks.Disk, shards []expected) (lacking int, err error) {
	if len(shards) == 0 {
		return 0, nil
	}
	entries, err := d.List(path.Dir(shards[0].Path()))
	if err != nil {
		d.Fail(err) // it is searched again when it recovers
		return 0, nil
	}
	sizes := make(map[string]int64, len(entries))
	for _, e := range entries {
		sizes[e.Name] = e.Size
	}
	for _, shard := range shards {
		size := sizes[path.Base(shard.Path())]
		if size >= shard.size {
			continue
		}
		// It may have been freed or moved since, and a disk that has been wiped or unmounted lacks nothing: it is gone.
		now, err := view(v.pool, func(tx *meta.Tx) meta.Stripe {
			s, _ := tx.Stripe(shard.ID)
			return s
		})
		if err != nil {
			return lacking, err
		}
		due := now.Placed() && now.Salt == shard.Salt && now.Disks[shard.Index] == d.ID
		if due && d.Check() == nil && v.pool.Store.NoteShort(now.Record, shard.Index, size) {
			lacking++
		}
	}
	return lacking, nil
}
