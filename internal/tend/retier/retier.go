// Package retier is the job that moves each changed file to the tiers where it belongs: it scans videos and splits
// them, packs the bytes that ride in the journal, and follows changes of policy and temperature.
//
// It works through the queue in the metadata, and moves bytes with a mover.
package retier

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/tend/mover"
	"github.com/apprfs/apprfs/internal/tend/schedule"
	"github.com/apprfs/apprfs/internal/video/split"
)

// longestWait is how long a file that never falls quiet, such as a recording, waits for its turn. Files that could
// not be moved are looked at as often.
const longestWait = time.Minute

// Streams are the videos that are being split as they are written.
type Streams interface {
	Scanning(meta.Ino) bool
	RecordProgress(meta.Ino) error
	End(meta.Ino) (pending bool)
	EndAll()
	Conclude(*meta.Tx, *meta.Inode)
}

// Compactor frees the dead bytes of sparse stripes, and with All also merges tiny ones.
type Compactor interface {
	Sparse(context.Context) (moved bool, err error)
	All(context.Context) (moved bool, err error)
}

// Parts are what the job works with.
type Parts struct {
	mover.Parts
	Queue     *tiering.Queue
	Watches   *content.Watches
	Losses    *content.Losses
	Joiner    *split.Joiner
	Streams   Streams
	Compactor Compactor
	Log       logrus.FieldLogger
	// HotRoom returns how many more bytes may become hot, and CoolIfFull queues hot files when that is below 0.
	HotRoom    func() int64
	CoolIfFull func() error
	// Shelve takes a file off the queue if it is in the trash.
	Shelve func(*meta.Tx, *meta.Inode)
	// Quiet is how long a file must go unchanged before it is moved.
	Quiet time.Duration
	// InlineLimit is how much may ride in the journal before it is packed regardless.
	InlineLimit int64
}

// Job retiers one pool.
type Job struct {
	parts Parts
	// unreadable holds the files with lost bytes, and the era in which that was found. The lane's turn guards it.
	unreadable     map[meta.Ino]content.Era
	waitingForRoom atomic.Int64
}

// New returns the job.
func New(parts Parts) *Job { return &Job{parts: parts, unreadable: map[meta.Ino]content.Era{}} }

// WaitingForRoom counts the files that have less protection than their policy asks for, and no room for more.
func (j *Job) WaitingForRoom() int64 { return j.waitingForRoom.Load() }

// Step is part of schedule.Job.
func (j *Job) Step(ctx context.Context) (time.Duration, error) {
	wait, err := j.run(ctx, mover.New(ctx, j.parts.Parts), false)
	if errors.Is(err, stripe.ErrFull) {
		return min(wait, longestWait), nil // status says what waits for room, and a delete wakes the lane
	}
	return wait, err
}

// Settle is part of schedule.Job.
func (j *Job) Settle(ctx context.Context) error {
	j.parts.Streams.EndAll()
	_, err := j.MoveAll(ctx)
	return err
}

// MoveAll moves every file that has changed, quiet or not, but for videos that are being written. It reports whether
// it moved anything. The caller has the lane's turn.
func (j *Job) MoveAll(ctx context.Context) (moved bool, err error) {
	if err := j.parts.Scheduler.Room.Commit(); err != nil {
		return false, err
	}
	m := mover.New(ctx, j.parts.Parts)
	if _, err = j.run(ctx, m, true); !errors.Is(err, stripe.ErrFull) {
		return m.Moved(), err
	}
	// Compacting needs less room than splitting, and makes some.
	moved, err = j.parts.Compactor.All(ctx)
	if err == nil || errors.Is(err, stripe.ErrFull) {
		_, err = j.run(ctx, m, true)
	}
	return moved || m.Moved(), err
}

// run works through the queue, and returns how long it is until the next file is due.
func (j *Job) run(ctx context.Context, m *mover.Mover, all bool) (time.Duration, error) {
	p := &pass{Parts: &j.parts, job: j, ctx: ctx, mover: m, all: all}
	err := p.run()
	if errors.Is(err, stripe.ErrFull) {
		// One file that has no room must not hold up the others, which may make some.
		p.singly = true
		err = p.run()
	}
	j.waitingForRoom.Store(p.underprotected)
	if err == nil && p.skipped {
		err = stripe.ErrFull
	}
	return p.wait, err
}

// pass is one walk through the queue.
type pass struct {
	*Parts
	job   *Job
	ctx   context.Context
	mover *mover.Mover
	// all takes files that are not quiet yet. singly moves each file by itself, and skips those that have no room.
	all, singly bool

	wait           time.Duration
	skipped        bool
	underprotected int64
}

func (p *pass) run() error {
	const batch = 256
	defer p.mover.Abandon()
	p.wait = schedule.Never
	if err := errors.Join(p.CoolIfFull(), p.moveUrgent()); err != nil {
		return err
	}
	for from := meta.Ino(0); ; {
		var inline int64
		queued, err := meta.Read(p.DB, func(tx *meta.Tx) []meta.Job {
			inline = tx.Counters().Inline
			return tx.Jobs(from, batch)
		})
		if err != nil {
			return err
		} else if len(queued) == 0 {
			return p.mover.Flush()
		}
		for _, entry := range queued {
			from = entry.Ino + 1
			if err := p.moveUrgent(); err != nil {
				return err
			} else if err := p.consider(entry, inline > p.InlineLimit); err != nil {
				return err
			}
		}
	}
}

// consider moves a file if it is due. If not, and with pack, it only takes its bytes out of the journal.
func (p *pass) consider(entry meta.Job, pack bool) error {
	if era, ok := p.job.unreadable[entry.Ino]; ok && era == p.Losses.Era() {
		p.wait = min(p.wait, longestWait)
		return nil
	}
	delete(p.job.unreadable, entry.Ino)
	left := min(p.Quiet-time.Since(entry.Last), longestWait-time.Since(entry.First))
	clockSetBack := left > p.Quiet
	due := p.all || left <= 0 || clockSetBack
	growing := p.all || time.Since(entry.Last).Abs() < p.Quiet
	if due && growing && p.Streams.Scanning(entry.Ino) {
		due, left = false, p.Quiet
		if !p.all {
			if err := p.Streams.RecordProgress(entry.Ino); err != nil {
				return err
			}
		}
	}
	if !due {
		p.wait = min(p.wait, left)
	}
	if !due && !pack {
		return nil
	}
	return p.move(entry.Ino, due, true)
}

// moveUrgent deals with the files whose policy has changed, so that none waits behind a long queue to be raised.
func (p *pass) moveUrgent() error {
	for p.Queue.Busy() {
		// A file must not have two moves waiting at once.
		if err := p.mover.Flush(); err != nil {
			return err
		}
		var files []meta.Ino
		err := p.Scheduler.Room.Update(func(tx *meta.Tx) error {
			p.Queue.NextUrgent(tx, func(urgent []meta.Ino) { files = urgent })
			return nil
		})
		if err != nil {
			return err
		}
		slices.Sort(files)
		for _, ino := range slices.Compact(files) {
			if err := p.move(ino, true, false); err != nil {
				return err
			}
		}
		if err := p.mover.Flush(); err != nil {
			return err
		}
	}
	return nil
}

// move is moveFile, as the pass wants it. Only a file that comes in its turn is counted, so that each is once.
func (p *pass) move(ino meta.Ino, whole, inTurn bool) error {
	err := p.moveFile(ino, whole)
	if !p.singly {
		return err
	} else if err == nil || errors.Is(err, stripe.ErrFull) {
		err = cmp.Or(p.mover.Flush(), err)
	}
	if !errors.Is(err, stripe.ErrFull) {
		return err
	}
	weak, err := meta.Read(p.DB, func(tx *meta.Tx) bool {
		n := tx.Inode(ino)
		return n != nil && n.Links > 0 && p.Rules.Underprotected(tx, n)
	})
	p.skipped = p.skipped || weak
	if weak && inTurn {
		p.underprotected++
	}
	return err
}
