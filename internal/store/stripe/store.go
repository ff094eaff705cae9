package stripe

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sirupsen/logrus"
	"golang.org/x/sync/semaphore"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/buffer"
)

// ErrLost means that too few shards survive to give some of the bytes asked for.
var ErrLost = errors.New("lost beyond parity")

// Roster is the disks of a pool. It is not changed once given to a Store.
type Roster struct {
	// All holds every disk that may be read from.
	All map[disks.ID]*disks.Disk
	// Slots holds the disks that take new shards, by their position in the layout; nil where there is none.
	Slots []*disks.Disk
	// Failing holds the disks that still work, but whose drives say that they soon will not.
	Failing map[disks.ID]bool
}

// Options configure a Store.
type Options struct {
	// Cache bounds the bytes kept of blocks that were read or are being read ahead.
	Cache int64
	// Spare is how much more may be kept while no stripes are being written.
	Spare int64
	Log   logrus.FieldLogger
	// Flawed is called, and must not block, when a read has found new damage.
	Flawed func()
	// Blind makes placement random, as a baseline for benchmarks.
	Blind bool
}

// Store reads and writes the stripes of one pool.
type Store struct {
	opts      Options
	roster    atomic.Pointer[Roster]
	cache     *cache
	turn      [2]atomic.Uint64 // by role, so that each rotates its parity over all disks
	reserve   atomic.Int64     // bytes of each disk that belong to the journal
	rebuilds  rebuildQueue
	recoding  chan struct{} // a place for each stripe that Recode holds in memory
	uploads   *semaphore.Weighted
	spareRows rowDealer

	mu    sync.RWMutex
	flaws map[ID][]Flaw

	readersMu sync.Mutex
	readers   *sync.WaitGroup
	waitMu    sync.Mutex
}

// NewStore returns a store with no disks.
func NewStore(opts Options) *Store {
	s := &Store{opts: opts, flaws: map[ID][]Flaw{}, readers: &sync.WaitGroup{}}
	s.cache = newCache(opts.Cache, opts.Spare, s.noteSlowFailure)
	s.recoding, s.uploads = make(chan struct{}, 2), semaphore.NewWeighted(s.uploadLimit())
	s.rebuilds.syncs = SyncGroup{Size: RebuildBatch, Linger: rebuildLinger}
	s.roster.Store(&Roster{})
	return s
}

// SetRoster replaces the disks.
func (s *Store) SetRoster(r Roster) { s.roster.Store(&r) }

// Hold keeps shards from being deleted until release is called. Take it before looking up their records.
func (s *Store) Hold() (release func()) {
	s.readersMu.Lock()
	defer s.readersMu.Unlock()
	s.readers.Add(1)
	return s.readers.Done
}

// WaitForReaders returns once every Hold that was taken before has been released.
// Callers that arrive together share one wait.
func (s *Store) WaitForReaders() {
	s.readersMu.Lock()
	earlier := s.readers
	s.readersMu.Unlock()
	s.waitMu.Lock()
	defer s.waitMu.Unlock()
	s.readersMu.Lock()
	if s.readers == earlier {
		s.readers = &sync.WaitGroup{}
	}
	s.readersMu.Unlock()
	earlier.Wait()
}

// Delete removes the shards of stripes that nothing refers to, from the disks that allow it. A set's members
// are left alone.
func (s *Store) Delete(dead ...Record) {
	byDisk := map[disks.ID][]Shard{}
	for _, rec := range dead {
		if rec.kept == 0 {
			s.setOwnFlaws(rec.ID, rec.Salt, nil)
		}
		for i := max(rec.kept, len(rec.Members)); i < len(rec.Disks); i++ {
			byDisk[rec.Disks[i]] = append(byDisk[rec.Disks[i]], rec.Shard(i))
		}
	}
	var wg sync.WaitGroup
	for id, shards := range byDisk {
		d := s.roster.Load().All[id]
		step := len(shards)
		if d.Remote() {
			step = (step + remoteDeletes - 1) / remoteDeletes
		}
		for part := range slices.Chunk(shards, step) {
			wg.Go(func() {
				for _, shard := range part {
					if !d.Writable() || d.Remove(shard.Path()) != nil {
						return
					}
				}
			})
		}
	}
	wg.Wait()
}

// remoteDeletes is how many requests to delete are under way on one remote disk.
const remoteDeletes = 8

func (s *Store) uploadLimit() int64 { return s.opts.Cache * 3 / 2 }

// holdUploads waits for the memory in which remote targets keep their shards until they are stored. It is taken for
// all of them at once, as none can finish before the others have their bytes.
func (s *Store) holdUploads(rec Record, targets []*disks.Disk) (release func()) {
	var bytes int64
	for _, d := range targets {
		if d.Remote() {
			bytes += rec.ShardSize()
		}
	}
	if bytes == 0 {
		return func() {}
	}
	bytes = min(bytes, s.uploadLimit())
	_ = s.uploads.Acquire(context.Background(), bytes) // it fails only with its context
	return func() { s.uploads.Release(bytes) }
}

// Trim empties the cache, and lets go of idle buffers.
func (s *Store) Trim() {
	s.cache.drop(func(*run) bool { return true })
	buffer.Trim()
}
