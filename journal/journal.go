// Package journal keeps a pool's metadata: a log of key-value changes on every disk, and a Badger index
// built from it. The log is the truth; the index is rebuilt from it whenever it is in doubt.
//
// Changes gather in memory. Freeze ends a batch, and Commit makes it durable and then applies it to the index.
package journal

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/disks"
)

// Dir is the directory of each disk that holds its copy of the journal.
const Dir = disks.LogDir

var (
	// ErrCorrupt means that the index gave an answer that cannot be right.
	ErrCorrupt = errors.New("the index is corrupt")
	// ErrDiverged means that two disks hold changes that the other never saw.
	ErrDiverged = errors.New("the disks were written apart")
	// ErrNone means that no disk holds a journal.
	ErrNone = errors.New("no disk holds a readable journal")
)

// Options configure a Journal.
type Options struct {
	// StateDir holds the index and a note of the newest epoch. With "" the index is kept in memory.
	StateDir string
	// Memory bounds the log that may be indexed in memory when StateDir has no room.
	Memory int64
	Log    logrus.FieldLogger
	// Rebuilding, if set, is called now and then while the index is being rebuilt.
	Rebuilding func()
}

// Journal is safe for concurrent use, but only one goroutine at a time may run Freeze and Commit.
// Its locks are taken in the order declared.
type Journal struct {
	opts Options

	// upkeep serialises checkpoints, verification and rebuilding, which read the whole log or index.
	upkeep    sync.Mutex
	rebuiltAt time.Time

	logMu sync.Mutex
	log   *replicatedLog
	lag   atomic.Pointer[error]

	mu      sync.RWMutex
	pending *layer
	frozen  *layer
	logged  bool   // the log has all of frozen, though the index has not
	pruned  bool   // dropNeedlessDeletes has run since the last Freeze
	index   *index // replaced only under all three locks; nil if it could not be rebuilt
}

// Create starts an empty journal. Nothing is written to the disks before the first Commit.
func Create(opts Options) (*Journal, error) {
	j := &Journal{opts: opts, log: &replicatedLog{opts: opts}, pending: &layer{}, frozen: &layer{}}
	return j, j.rebuild()
}

// Open finds the newest journal on the disks and brings the index up to it. It writes to no disk.
func Open(present []*disks.Disk, opts Options) (*Journal, error) {
	log, err := openLog(present, opts)
	if err != nil {
		return nil, err
	}
	j := &Journal{opts: opts, log: log, pending: &layer{}, frozen: &layer{}}
	j.index = reopenIndex(opts, log.tip())
	if j.index != nil {
		j.index.totals = log.totals
		return j, nil
	}
	return j, j.rebuild()
}

// Freeze runs last as a transaction and ends the batch with it. A batch that could not be committed is
// carried into this one.
func (j *Journal) Freeze(last func(*Tx) error) error {
	return j.Update(func(tx *Tx) error {
		if err := last(tx); err != nil {
			return err
		}
		j.logged = j.logged && j.pending.bytes == 0
		j.pruned = false
		j.frozen = j.pending.over(j.frozen)
		j.pending = &layer{}
		return nil
	})
}

// Commit makes the frozen batch durable on enough disks. After an error it can be tried again.
func (j *Journal) Commit() error {
	j.wake()
	return j.mending(func() (*index, error) {
		j.logMu.Lock()
		defer j.logMu.Unlock()
		return j.index, j.commit()
	})
}

func (j *Journal) commit() error {
	j.mu.RLock()
	changes, repeat := j.frozen.changes(), j.logged
	j.mu.RUnlock()
	if len(changes) == 0 {
		return j.log.makeGood()
	}
	if j.index == nil {
		return errUnreadable
	}
	full := j.index.checkRoom()
	if full != nil && (!errors.Is(full, errIndexFull) || j.fitsInMemory()) {
		return full
	} else if full != nil && repeat {
		return j.log.makeGood()
	}
	next, err := j.index.batchOf(changes, j.Lagging() != nil)
	if err != nil {
		return err
	}
	prio := routine
	if next.totals.keys < j.index.totals.keys {
		prio = freesRoom
	}
	logged, err := j.log.append(next, prio)
	if !logged {
		return err
	} else if full != nil {
		// The disks have the batch. It stays frozen, and is logged again with the next, until the index has room.
		j.lag.Store(&full)
		j.Exclusively(func() { j.logged = true })
		return err
	}
	if failed := j.applyLogged(next); failed != nil {
		return failed // the batch stays frozen, over the half-changed index; logging it again is harmless
	}
	j.lag.Store(nil)
	j.mu.Lock()
	j.frozen = &layer{}
	j.mu.Unlock()
	return err
}

func (j *Journal) applyLogged(next batch) error {
	if err := j.index.apply(next.changes); err != nil {
		return fmt.Errorf("%w: %w", errUnreadable, err)
	}
	j.index.totals = next.totals
	return nil
}

// Lagging returns why committed changes are held in memory, and not in the index, if they are.
func (j *Journal) Lagging() error {
	if why := j.lag.Load(); why != nil {
		return *why
	}
	return nil
}

// Uncommitted returns about how many bytes of memory wait for a commit.
func (j *Journal) Uncommitted() int64 {
	j.mu.RLock()
	defer j.mu.RUnlock()
	return j.pending.bytes + j.frozen.bytes
}

// Frozen reports whether a batch with changes waits for Commit.
func (j *Journal) Frozen() bool {
	j.mu.RLock()
	defer j.mu.RUnlock()
	return j.frozen.bytes > 0
}

// Empty reports whether the journal has never held a key.
func (j *Journal) Empty() bool {
	j.logMu.Lock()
	defer j.logMu.Unlock()
	return j.log.lastWrite == file{}
}

// Drain waits until every disk has every committed batch.
func (j *Journal) Drain() {
	j.logMu.Lock()
	defer j.logMu.Unlock()
	j.log.drain()
}

// Close waits until every disk has every committed batch, and notes that the index can be trusted next time.
func (j *Journal) Close() error {
	j.upkeep.Lock()
	defer j.upkeep.Unlock()
	j.logMu.Lock()
	defer j.logMu.Unlock()
	j.log.close()
	j.mu.Lock()
	defer j.mu.Unlock()
	if x := j.index; x != nil {
		j.index = nil
		if err := x.close(j.opts, j.log.tip(), j.log.holes == 0 && j.frozen.bytes == 0); err != nil {
			j.opts.Log.WithError(err).Warn("the index was not saved; the next mount rebuilds it")
		}
	}
	j.log.closed = true
	return nil
}
