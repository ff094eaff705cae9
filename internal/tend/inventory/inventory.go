// Package inventory finds the shards that are missing or cut short on disks that are present, by comparing directory
// listings with the index. Nothing else would show that a disk was put back from an old copy, or was trimmed by
// fsck. It tells the store what it finds, and writes nothing.
package inventory

import (
	"context"
	"errors"
	"path"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

const (
	// stripeBatch is how many stripe records are held at once: those of one directory of shards.
	stripeBatch = 4096
	// maxFlawed bounds the memory for a disk that lacks millions of shards. The search waits there for repair.
	maxFlawed = 32768
	// statusPatience is how long a status waits for a search that has just begun, which is enough for a small pool.
	statusPatience = 2 * time.Second
)

// Members lists a pool's disks.
type Members interface{ All() []members.Status }

// Parts are what an Inventory works with.
type Parts struct {
	DB      *meta.DB
	Store   *stripe.Store
	Members Members
	Log     logrus.FieldLogger
	// Created says that the pool is new, so that its disks lack nothing.
	Created bool
}

// Inventory searches each disk once after the mount and once after each return, so an idle pool stays silent.
type Inventory struct {
	life  context.Context
	parts Parts

	mu      sync.Mutex
	visits  map[disks.ID]*visit
	running *search // nil if none is
}

// visit is one stay of a disk in the pool. Only the running search changes it, with Inventory.mu held.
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

// New returns an Inventory that searches until life ends.
func New(life context.Context, parts Parts) *Inventory {
	return &Inventory{life: life, parts: parts, visits: map[disks.ID]*visit{}}
}

// pending returns the visits that are not complete. The caller holds mu.
func (v *Inventory) pending() (pending []*visit) {
	for _, m := range v.parts.Members.All() {
		if !m.Disk.Readable() {
			continue
		}
		if !v.visits[m.ID].covers(m) {
			v.visits[m.ID] = &visit{disk: m.Disk, returned: m.Returned, complete: v.parts.Created && m.Returned.IsZero()}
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

func (v *Inventory) mayGoOn() bool {
	return v.life.Err() == nil && v.parts.Store.FlawedCount() < maxFlawed
}

// HasWork reports whether a search would get anywhere.
func (v *Inventory) HasWork() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return len(v.pending()) > 0 && v.mayGoOn()
}

// begin starts a search if one is due, and returns the one that is running, or nil.
func (v *Inventory) begin() *search {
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

// Finish searches as far as it can.
func (v *Inventory) Finish(ctx context.Context) error {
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

// Unchecked returns how many disks are still to be searched.
func (v *Inventory) Unchecked() int {
	patience := statusPatience
	if s := v.begin(); s != nil {
		patience -= time.Since(s.began)
	}
	ctx, cancel := context.WithTimeout(v.life, patience)
	defer cancel()
	_ = v.Finish(ctx) // what it could not search stays pending
	v.mu.Lock()
	defer v.mu.Unlock()
	return len(v.pending())
}

// Step is part of schedule.Job. The search runs beside the lane, so that repair can keep up with it.
func (v *Inventory) Step(context.Context) (time.Duration, error) {
	v.begin()
	return schedule.Never, nil
}

// Settle is part of schedule.Job.
func (v *Inventory) Settle(ctx context.Context) error { return v.Finish(ctx) }

// Start begins a search if one is due.
func (v *Inventory) Start() { v.begin() }

// Stop returns once no search is running. The inventory's life must have ended.
func (v *Inventory) Stop() {
	if s := v.begin(); s != nil {
		<-s.done
	}
}

func (v *Inventory) search(visits []*visit) error {
	failures := make([]error, len(visits))
	var wg sync.WaitGroup
	for i, at := range visits {
		wg.Go(func() { failures[i] = v.searchDisk(at) })
	}
	wg.Wait()
	return errors.Join(failures...)
}

func (v *Inventory) searchDisk(at *visit) error {
	lacking := 0
	defer func() {
		if lacking > 0 {
			v.parts.Log.WithField("event", "corruption").WithField("disk", at.disk.Path).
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
		lacking += found
		if err != nil {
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

func (v *Inventory) shardsOn(disk disks.ID, from stripe.ID) (shardBatch, error) {
	return meta.Read(v.parts.DB, func(tx *meta.Tx) (batch shardBatch) {
		stripes := tx.Stripes(from, stripeBatch)
		batch.last = len(stripes) < stripeBatch
		for _, s := range stripes {
			if s.ID/stripeBatch != stripes[0].ID/stripeBatch {
				batch.last = false
				break
			}
			batch.next = s.ID + 1
			if i := s.OwnShardOn(disk); i >= 0 {
				batch.shards = append(batch.shards, expected{s.Shard(i), s.ShardSize()})
			}
		}
		return batch
	})
}

// noteLacking tells the store of the shards that the disk lacks, and returns how many of them were news.
func (v *Inventory) noteLacking(d *disks.Disk, shards []expected) (lacking int, err error) {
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
		now, err := v.parts.DB.Stripe(shard.ID)
		if err != nil {
			return lacking, err
		}
		due := shard.Index < len(now.Disks) && now.Salt == shard.Salt && now.Disks[shard.Index] == d.ID
		if due && d.Check() == nil && v.parts.Store.NoteShort(now.Record, shard.Index, size) {
			lacking++
		}
	}
	return lacking, nil
}
