package schedule

import (
	"context"
	"sync"
	"time"

	"github.com/apprfs/apprfs/internal/wake"
)

// Timing says when a lane's jobs are given a pass.
type Timing struct {
	// WakeOn are the events that end a wait early.
	WakeOn []*wake.Event
	// Rest is the least time between two passes, so that frequent events do not keep the lane spinning. With
	// RestFirst it also precedes the first.
	Rest      time.Duration
	RestFirst bool
	// After a failure the lane logs Failure, rests for Backoff, and goes on at the next event or after Retry more.
	Failure        string
	Backoff, Retry time.Duration
	// Yields makes a pass end as soon as a command wants the lane. It is for work at idle priority, which may starve.
	Yields bool
}

// Lane is jobs that must not run beside each other. Lanes do run side by side.
type Lane struct {
	timing Timing
	jobs   []Job
	wake   wake.Signal
	// turn holds a token while a job or a command is at work.
	turn chan struct{}

	mu      sync.Mutex
	endPass context.CancelFunc
	// protectedFrom, if it is set, is when the work under way becomes worth waiting for.
	protectedFrom time.Time
}

// NewLane adds an empty lane.
func (s *Scheduler) NewLane(timing Timing) *Lane {
	l := &Lane{timing: timing, wake: wake.NewSignal(), turn: make(chan struct{}, 1), endPass: func() {}}
	for _, event := range timing.WakeOn {
		event.Subscribe(l.wake)
	}
	s.lanes = append(s.lanes, l)
	return l
}

// Wake asks for a pass.
func (l *Lane) Wake() { l.wake.Raise() }

// Do runs fn with the lane's turn. ctx comes from Scheduler.Hurry.
func (l *Lane) Do(ctx context.Context, fn func(context.Context) error) error {
	l.mu.Lock()
	if l.timing.Yields && (l.protectedFrom.IsZero() || time.Now().Before(l.protectedFrom)) {
		l.endPass()
	}
	l.mu.Unlock()
	return l.withTurn(ctx, fn)
}

// Protect says that the work under way cannot be resumed, so that a command should wait for it once it has run for d.
func (l *Lane) Protect(d time.Duration) (end func()) {
	set := func(from time.Time) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.protectedFrom = from
	}
	set(time.Now().Add(d))
	return func() { set(time.Time{}) }
}

func (l *Lane) withTurn(ctx context.Context, fn func(context.Context) error) error {
	select {
	case l.turn <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-l.turn }()
	if err := ctx.Err(); err != nil {
		return err
	}
	return fn(ctx)
}

func (l *Lane) run(s *Scheduler) {
	if l.timing.RestFirst {
		wake.Sleep(s.life, l.timing.Rest, nil)
	}
	for s.life.Err() == nil {
		rest := l.timing.Rest
		wait, err := l.pass(s)
		if err != nil {
			s.opts.Log.WithError(err).Warn(l.timing.Failure + "; trying again later")
			rest = max(rest, l.timing.Backoff)
			wait = rest + l.timing.Retry
		}
		wake.Sleep(s.life, rest, nil)
		wake.Sleep(s.life, wait-rest, l.wake)
	}
}

// pass gives each job a step, as far as the first that fails. One that is ended early is no failure.
func (l *Lane) pass(s *Scheduler) (wait time.Duration, err error) {
	ctx, cancel := context.WithCancel(s.life)
	defer cancel()
	l.mu.Lock()
	l.endPass = cancel
	l.mu.Unlock()
	// A command that is waiting may have come before there was a pass to end.
	if l.timing.Yields && s.Hurried() {
		return 0, nil
	}
	wait = Never
	err = l.withTurn(ctx, func(ctx context.Context) error {
		for _, job := range l.jobs {
			next, err := job.Step(ctx)
			if err != nil {
				return err
			}
			wait = min(wait, next)
		}
		return nil
	})
	if ctx.Err() != nil {
		return 0, nil
	}
	return wait, err
}
