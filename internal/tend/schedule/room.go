package schedule

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

// Commits is how jobs change the pool.
type Commits interface {
	// Begin must precede the writing or sweeping of any shard.
	Begin() error
	// Update changes the metadata, and has it committed soon.
	Update(func(*meta.Tx) error) error
	Commit() error
	// Reclaim commits, and deletes the shards that nothing needs any more.
	Reclaim() error
	// Borrow runs fn with the room that is held back for compaction.
	Borrow(fn func() error) error
}

// Ledger says what room there is.
type Ledger interface {
	Space() stripe.Space
	SpaceFor(meta.Class) stripe.Space
	// Unpromised reports whether so many bytes would leave the room that programs have been promised.
	Unpromised(class meta.Class, bytes int64) bool
}

// Spare is the room that spare parity holds.
type Spare interface {
	// Exists reports whether some of it can be had.
	Exists() bool
	// GiveBack frees a little if the pool is short of room, and reports whether it did.
	GiveBack() bool
}

// Trash is the room that deleted files hold. It goes before spare parity.
type Trash interface {
	Spare
	// GiveWay is GiveBack for a caller who knows that room is short.
	GiveWay() bool
}

type noSpare struct{}

func (noSpare) Exists() bool   { return false }
func (noSpare) GiveBack() bool { return false }
func (noSpare) GiveWay() bool  { return false }

// Room is the jobs' way to the disks' room. How deep into the last of it one stripe may go is its stripe.Claim.
type Room struct {
	Commits
	// Spare and Trash may be replaced before any job runs.
	Spare  Spare
	Trash  Trash
	ledger Ledger
	// unrecorded is shared from a stripe's first shard until the metadata names it.
	unrecorded sync.RWMutex
	// wrote is when a job last wrote shards.
	wrote atomic.Pointer[time.Time]
}

// Space returns the room for new data.
func (r *Room) Space() stripe.Space { return r.ledger.Space() }

// SpaceFor returns the room for one class.
func (r *Room) SpaceFor(class meta.Class) stripe.Space { return r.ledger.SpaceFor(class) }

// Crowds reports whether writing these would take room that has been promised to programs. They come first, and a
// commit gives them theirs.
func (r *Room) Crowds(needs ...tiering.Need) bool {
	for _, need := range needs {
		if !r.ledger.Unpromised(need.Class, need.Bytes) {
			return true
		}
	}
	return false
}

// Write runs fn, which writes shards and records them. If there is no room, it reclaims what earlier work has
// freed, then the trash, and then spare parity, and runs fn again. The caller must have no Store.Hold.
func (r *Room) Write(fn func() error) error {
	err := r.WriteSpare(fn)
	for errors.Is(err, syscall.ENOSPC) && (r.Trash.GiveWay() || r.Spare.GiveBack()) {
		err = r.writing(fn)
	}
	return err
}

// WriteSpare is Write for work that is worth no more than spare parity, and so takes none.
func (r *Room) WriteSpare(fn func() error) error {
	if err := r.Begin(); err != nil {
		return err
	}
	err := r.writing(fn)
	if errors.Is(err, syscall.ENOSPC) && r.Reclaim() == nil {
		return r.writing(fn)
	}
	return err
}

// WriteToFree is Write for compaction, which as a last resort gets the room that is held back for it.
func (r *Room) WriteToFree(fn func() error) error {
	err := r.Write(fn)
	if !errors.Is(err, stripe.ErrFull) || r.Commit() != nil {
		return err
	}
	return r.Borrow(func() error { return errors.Join(r.writing(fn), r.Reclaim()) })
}

func (r *Room) writing(fn func() error) error {
	r.unrecorded.RLock()
	defer r.unrecorded.RUnlock()
	err := fn()
	if err == nil {
		r.wrote.Store(new(time.Now()))
	}
	return err
}

func (r *Room) wroteWithin(d time.Duration) bool {
	wrote := r.wrote.Load()
	return wrote != nil && time.Since(*wrote) < d
}

// AllRecorded runs fn at a moment when the metadata names every shard that a job has written.
func (r *Room) AllRecorded(fn func() error) error {
	r.unrecorded.Lock()
	defer r.unrecorded.Unlock()
	return fn()
}
