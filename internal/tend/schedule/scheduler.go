// Package schedule runs a pool's background jobs. It decides which goes first, how fast, when the pool is quiet
// enough and how much room the work may take; it reports their progress, and settles them all on request.
//
// It knows no job, and touches the pool only through the interfaces that it declares.
package schedule

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/internal/wake"
)

// Never is a wait that only a signal ends.
const Never = 24 * time.Hour

// Job is one kind of background work. It goes by what the metadata says, so that it resumes after a crash. Its
// methods are called with its lane's turn.
type Job interface {
	// Step does the work that is due, and returns how long it is until more will be.
	Step(ctx context.Context) (wait time.Duration, err error)
	// Settle does all its work now, whether or not it is due.
	Settle(ctx context.Context) error
}

// Stopper is a Job that has something to finish once no more is asked of it.
type Stopper interface{ Stop() }

// OnSettle makes a Job of work that is done only when the pool is settled.
type OnSettle func(ctx context.Context) error

// Step does nothing.
func (OnSettle) Step(context.Context) (time.Duration, error) { return Never, nil }

// Settle calls f.
func (f OnSettle) Settle(ctx context.Context) error { return f(ctx) }

// Access says what a job does to the pool.
type Access uint8

// A job that Writes is left out of a read-only pool.
const (
	Reads Access = iota
	Writes
)

// Activity says when programs last used the pool.
type Activity interface {
	SinceIO() time.Duration
	SinceChange() time.Duration
	// SinceStripedIO leaves out the reads that a home disk has served alone.
	SinceStripedIO() time.Duration
}

// Options configure a Scheduler.
type Options struct {
	Activity Activity
	Commits  Commits
	Ledger   Ledger
	Log      logrus.FieldLogger
	ReadOnly bool
	// Spinning is how long after their last use the disks are taken to be awake; five minutes by default.
	Spinning time.Duration
}

// Scheduler runs the jobs of one pool.
type Scheduler struct {
	Room     *Room
	Progress *Progress

	opts    Options
	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup
	// waiting counts the commands that wait for work, which then does not give way to programs.
	waiting atomic.Int32

	// These do not change after Start.
	lanes []*Lane
	jobs  []entry
}

type entry struct {
	lane *Lane
	job  Job
}

// New returns a scheduler with no jobs.
func New(opts Options) *Scheduler {
	s := &Scheduler{opts: opts, Room: &Room{Commits: opts.Commits, Spare: noSpare{}, Trash: noSpare{}, ledger: opts.Ledger}, Progress: &Progress{}}
	s.life, s.end = context.WithCancel(context.Background())
	return s
}

// Life ends with Stop.
func (s *Scheduler) Life() context.Context { return s.life }

// Add puts a job in a lane, before Start. Within a lane, and in Settle, jobs run in the order in which they were added.
func (s *Scheduler) Add(lane *Lane, access Access, job Job) {
	if access == Reads || !s.opts.ReadOnly {
		lane.jobs = append(lane.jobs, job)
		s.jobs = append(s.jobs, entry{lane, job})
	}
}

// Start runs the lanes in the background. Without it, work is done only on request.
func (s *Scheduler) Start() {
	for _, lane := range s.lanes {
		if len(lane.jobs) > 0 {
			s.workers.Go(func() { lane.run(s) })
		}
	}
}

// Stop ends all work at its next step, and waits for that.
func (s *Scheduler) Stop() {
	s.end()
	s.workers.Wait()
	for _, lane := range s.lanes {
		lane.turn <- struct{}{} // a command may have had it
		<-lane.turn
	}
	for _, e := range s.jobs {
		if stopper, ok := e.job.(Stopper); ok {
			stopper.Stop()
		}
	}
}

// Hurry marks work that someone waits for, until done is called. Its context ends with ctx or with Stop.
func (s *Scheduler) Hurry(ctx context.Context) (hurried context.Context, done func()) {
	s.waiting.Add(1)
	hurried, cancel := context.WithCancel(s.life)
	unlink := context.AfterFunc(ctx, cancel)
	return hurried, func() {
		s.waiting.Add(-1)
		unlink()
		cancel()
	}
}

// Hurried reports whether someone is waiting for work.
func (s *Scheduler) Hurried() bool { return s.waiting.Load() > 0 }

// Settle has every job do all its work. One that fails does not stop the others.
func (s *Scheduler) Settle(ctx context.Context) (failures error) {
	ctx, done := s.Hurry(ctx)
	defer done()
	for _, e := range s.jobs {
		if err := ctx.Err(); err != nil {
			return err
		}
		failures = errors.Join(failures, e.lane.Do(ctx, e.job.Settle))
	}
	return failures
}

// GiveWay follows a step of work that began at some time. While programs are reading or writing, it rests twice as
// long as the step took. It fails if the work is to stop.
func (s *Scheduler) GiveWay(ctx context.Context, began time.Time) error {
	const busy = 200 * time.Millisecond
	if !s.Hurried() && s.opts.Activity.SinceIO() < busy {
		wake.Sleep(ctx, min(2*time.Since(began), time.Second), nil)
	}
	return ctx.Err()
}

// UntilQuiet returns how long it is until no program has changed anything for d. It is not above 0 if that is so now.
func (s *Scheduler) UntilQuiet(d time.Duration) time.Duration {
	return d - s.opts.Activity.SinceChange()
}

// UsedWithin reports whether a program has used the disks in the last d, so that they are likely to be spinning.
func (s *Scheduler) UsedWithin(d time.Duration) bool {
	return min(s.opts.Activity.SinceStripedIO(), s.opts.Activity.SinceChange()) < d
}

// DisksAwake reports whether work that can wait may go ahead now, because it would wake no disk.
func (s *Scheduler) DisksAwake() bool {
	spinning := cmp.Or(s.opts.Spinning, 5*time.Minute)
	return s.UsedWithin(spinning) || s.Room.wroteWithin(spinning) || len(s.Progress.Work()) > 0
}
