package gather

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// Films sums up the videos that have their home on one disk.
type Films struct{ Count, Bytes int64 }

// Tally is the job that counts each disk's films, for status. It reads the index, and no disk.
type Tally struct {
	db     *meta.DB
	counts atomic.Pointer[map[disks.ID]Films]

	// The lane's turn guards these: the state that was counted, and when another count has become affordable.
	counted tallyState
	next    time.Time
}

type tallyState struct {
	sets            uint64
	inodes, trashed int64
}

// NewTally returns the job.
func NewTally(db *meta.DB) *Tally { return &Tally{db: db} }

// On returns a disk's films, as last counted.
func (t *Tally) On(disk disks.ID) Films {
	if counts := t.counts.Load(); counts != nil {
		return (*counts)[disk]
	}
	return Films{}
}

// Step is part of schedule.Job. It spends at most a twentieth of the time on counting.
func (t *Tally) Step(ctx context.Context) (time.Duration, error) {
	if wait := time.Until(t.next); wait > 0 {
		return wait, nil
	}
	return schedule.Never, t.Settle(ctx)
}

// Settle is part of schedule.Job.
func (t *Tally) Settle(ctx context.Context) error {
	const batch = 256
	now := tallyState{sets: t.db.SetChanges()}
	err := t.db.View(func(tx *meta.Tx) error {
		now.inodes, now.trashed = tx.Counters().Inodes, tx.Trash().Totals().Held
		return nil
	})
	if err != nil || now == t.counted || t.db.Format() < meta.Format2 {
		return err
	}
	began, counts := time.Now(), map[disks.ID]Films{}
	for from, done := meta.Ino(0), false; !done; {
		err := t.db.View(func(tx *meta.Tx) error {
			videos := tx.Videos(from, batch)
			done = len(videos) < batch
			for _, ino := range videos {
				from = ino + 1
				n := tx.NeedInode(ino)
				if home, found := tx.FirstHome(n); found && n.Links > 0 {
					counts[home] = Films{counts[home].Count + 1, counts[home].Bytes + n.Size}
				}
			}
			return ctx.Err()
		})
		if err != nil {
			return err
		}
	}
	t.counts.Store(&counts)
	t.counted, t.next = now, time.Now().Add(20*time.Since(began))
	return nil
}
