// Package storetest gives the parts of a pool, and its jobs, something to be tested on by themselves: metadata and
// stripes on fake disks, with no pool around them.
package storetest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/tend/mover"
	"github.com/apprfs/apprfs/internal/tend/schedule"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
	"github.com/apprfs/apprfs/internal/video/split"
	"github.com/apprfs/apprfs/journal"
)

// The classes of a pool without policies.
var (
	Cold  = meta.Class{Tier: meta.Cold}
	Key   = meta.Class{Tier: meta.Key}
	Delta = meta.Class{Tier: meta.Delta}
)

// Bed is six disks of 64 MiB, at parity 3 and delta parity 1.
type Bed struct {
	T      testing.TB
	Rack   *fakedisk.Rack
	Disks  []*disks.Disk
	DB     *meta.DB
	Store  *stripe.Store
	Rules  *tiering.Rules
	Losses *content.Losses
	Joiner *split.Joiner
	Files  *content.Reader
	Log    *logrus.Logger
	// Scheduler is not started.
	Scheduler *schedule.Scheduler
}

// New returns a bed with an empty root directory.
func New(t testing.TB) *Bed {
	scheme := coder.DefaultScheme(6)
	b := &Bed{T: t, Rack: fakedisk.New(), Log: logrus.New(), Losses: &content.Losses{}, Rules: tiering.NewRules(scheme)}
	b.Log.SetOutput(io.Discard)
	b.Store = stripe.NewStore(stripe.Options{Cache: 16 << 20, Log: b.Log, Flawed: b.Losses.Changed})
	roster := stripe.Roster{All: map[disks.ID]*disks.Disk{}}
	for id := range disks.ID(6) {
		path := fmt.Sprint("/d", id)
		b.Rack.Insert(path, 64<<20)
		d, err := disks.Open(b.Rack.Open, path, false, disks.DefaultDeadline)
		b.Must(err)
		d.ID = id
		b.Disks = append(b.Disks, d)
		roster.All[id] = d
	}
	roster.Slots = b.Disks
	b.Store.SetRoster(roster)

	j, err := journal.Create(journal.Options{Log: b.Log})
	b.Must(err)
	j.Replicate(b.Disks, 4)
	var config meta.Config
	config.SetScheme(scheme)
	b.DB, err = meta.Create(j, config, meta.Inode{Mode: syscall.S_IFDIR | 0o755, Links: 2})
	b.Must(err)

	b.Joiner = split.NewJoiner(NoMemory{b.Store}, b.Store)
	b.Files = content.NewReader(b.DB, b.Store, b.Rules, NoMemory{}, b.Joiner)
	b.Scheduler = schedule.New(schedule.Options{Activity: Idle{}, Commits: commits{b}, Ledger: Room{b}, Log: b.Log})
	t.Cleanup(func() {
		b.Scheduler.Stop()
		b.Must(b.DB.Close())
	})
	return b
}

// Must ends the test on an error.
func (b *Bed) Must(err error) {
	b.T.Helper()
	if err != nil {
		b.T.Fatal(err)
	}
}

// Noise returns n bytes that depend only on the seed.
func Noise(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // it cannot fail
	return data
}

// MoverParts returns what a job that moves bytes needs.
func (b *Bed) MoverParts() mover.Parts {
	return mover.Parts{DB: b.DB, Store: b.Store, Rules: b.Rules, Files: b.Files, Scheduler: b.Scheduler}
}

// Update changes the metadata.
func (b *Bed) Update(fn func(*meta.Tx)) {
	b.T.Helper()
	b.Must(b.DB.Update(func(tx *meta.Tx) error {
		fn(tx)
		return nil
	}))
}

// Change changes one inode, and puts it.
func (b *Bed) Change(ino meta.Ino, fn func(*meta.Tx, *meta.Inode)) {
	b.T.Helper()
	b.Update(func(tx *meta.Tx) {
		n := tx.NeedInode(ino)
		fn(tx, n)
		tx.PutInode(n)
	})
}

// Commit makes the changes durable, and deletes the shards that they have freed.
func (b *Bed) Commit() error {
	freed, err := b.DB.Freeze(func(*meta.Tx) error { return nil })
	if err = errors.Join(err, b.DB.Commit()); err == nil {
		b.Store.Delete(freed...)
	}
	return err
}

// Make makes an empty file or directory.
func (b *Bed) Make(dir meta.Ino, name string, mode uint32) meta.Ino {
	b.T.Helper()
	n := &meta.Inode{Mode: mode, Links: 1}
	b.Update(func(tx *meta.Tx) {
		tx.NewInode(n)
		b.Must(tx.AddName(dir, name, n))
		tx.PutInode(n)
	})
	return n.Ino
}

// File makes an empty file in the root.
func (b *Bed) File(name string) meta.Ino { return b.Make(meta.Root, name, syscall.S_IFREG|0o644) }

func (b *Bed) write(class meta.Class, data stripe.Content) stripe.Record {
	b.T.Helper()
	rec, err := b.Store.Write(b.DB.NewStripeID(), b.Rules.Protection(class), data, stripe.Accepted)
	b.Must(err)
	return rec
}

// Put makes a file that fills a cold stripe of its own.
func (b *Bed) Put(name string, data []byte) (meta.Ino, stripe.Record) {
	b.T.Helper()
	ino, rec := b.File(name), b.write(Cold, buffer.Runs{{Data: data}})
	b.Change(ino, func(tx *meta.Tx, n *meta.Inode) {
		n.Size = rec.Length
		tx.AddStripe(rec, Cold)
		tx.Map(n, meta.Extent{Len: n.Size, Kind: meta.Plain, Data: meta.Piece{Stripe: rec.ID, Len: n.Size}})
	})
	return ino, rec
}

// PutVideo makes a file of a short video, split into a key and a delta stripe.
func (b *Bed) PutVideo(name string, data []byte) (ino meta.Ino, key, delta stripe.Record) {
	b.T.Helper()
	frames, err := classify.Scan(bytes.NewReader(data), int64(len(data)), nil)
	b.Must(err)
	d := split.Divide(frames.Window(classify.Span{Len: int64(len(data))}), b.Log)
	var keyBytes, deltaBytes buffer.Slabs
	d.Store(&keyBytes, &deltaBytes, buffer.Runs{{Data: data}})
	ino = b.File(name)
	key = b.write(Key, &keyBytes)
	delta = b.write(Delta, &deltaBytes)
	b.Change(ino, func(tx *meta.Tx, n *meta.Inode) {
		n.Size = d.Len
		tx.AddStripe(key, Key)
		tx.AddStripe(delta, Delta)
		tx.Map(n, d.Extent(meta.Piece{Stripe: key.ID}, meta.Piece{Stripe: delta.ID}))
		tx.SetVideo(n, &meta.Video{Container: frames.Container, Frames: frames.Frames, End: frames.End})
	})
	return ino, key, delta
}

// WantExact ends the test unless the file holds just these bytes.
func (b *Bed) WantExact(ino meta.Ino, want []byte) {
	b.T.Helper()
	got := make([]byte, len(want)+1)
	if n, err := b.Files.ReadExact(ino, got, 0); err != nil || !bytes.Equal(got[:n], want) {
		b.T.Fatalf("inode %d is not exact: it has %d bytes, and should have %d (error: %v)", ino, n, len(want), err)
	}
}

// Extents returns those of a small file.
func (b *Bed) Extents(ino meta.Ino) []meta.Located {
	b.T.Helper()
	found, err := b.DB.FirstExtents(ino, 0, meta.MaxSize)
	b.Must(err)
	return found
}

// Lose pulls the disks that hold the first n shards of a stripe.
func (b *Bed) Lose(rec stripe.Record, n int) {
	for _, id := range rec.Disks[:n] {
		b.Rack.Pull(b.Disks[id].Path)
		_ = b.Disks[id].Check() // its failure marks the disk
	}
	b.Store.Trim()
	b.Losses.Changed()
}

// HasShard reports whether shard i of a stripe is on its disk.
func (b *Bed) HasShard(rec stripe.Record, i int) bool {
	return b.Rack.Files(b.Disks[rec.Disks[i]].Path)[rec.Shard(i).Path()] > 0
}

// All lists the disks as the active members of a pool.
func (b *Bed) All() (all []members.Status) {
	for slot, d := range b.Disks {
		all = append(all, members.Status{Member: meta.Member{ID: d.ID, Role: meta.Active, Slot: slot, Path: d.Path}, Disk: d})
	}
	return all
}

// Context ends with the test.
func (b *Bed) Context() context.Context { return b.T.Context() }

// NoMemory is a write buffer that is always empty.
type NoMemory struct{ store *stripe.Store }

// Runs is part of content.Memory.
func (NoMemory) Runs(meta.Ino, int64, int64) buffer.Runs { return nil }

// ReadPending is part of content.Memory.
func (NoMemory) ReadPending(stripe.ID, []byte, int64) bool { return false }

// Unsynced is part of content.Memory.
func (NoMemory) Unsynced(stripe.ID) stripe.Record { return stripe.Record{} }

// ReadStripe is part of split.Stripes.
func (m NoMemory) ReadStripe(rec stripe.Record, dst []byte, off int64) error {
	return m.store.ReadAt(rec, dst, off)
}

// Idle is a pool that no program has used for an hour.
type Idle struct{}

// SinceIO is part of schedule.Activity.
func (Idle) SinceIO() time.Duration { return time.Hour }

// SinceStripedIO is part of schedule.Activity.
func (Idle) SinceStripedIO() time.Duration { return time.Hour }

// SinceChange is part of schedule.Activity.
func (Idle) SinceChange() time.Duration { return time.Hour }

// Room is a ledger that has promised nothing.
type Room struct{ Bed *Bed }

// Space is part of schedule.Ledger.
func (r Room) Space() stripe.Space { return r.SpaceFor(Cold) }

// SpaceFor is part of schedule.Ledger.
func (r Room) SpaceFor(class meta.Class) stripe.Space {
	return r.Bed.Store.Space(r.Bed.Rules.Protection(class), 8<<20)
}

// Unpromised is part of schedule.Ledger.
func (Room) Unpromised(meta.Class, int64) bool { return true }

// HotRoom lets all that is free become hot.
func (r Room) HotRoom() int64 { return r.Space().Free }

type commits struct{ *Bed }

func (commits) Begin() error                           { return nil }
func (c commits) Update(fn func(*meta.Tx) error) error { return c.DB.Update(fn) }
func (c commits) Reclaim() error                       { return c.Commit() }
func (commits) Borrow(fn func() error) error           { return fn() }
