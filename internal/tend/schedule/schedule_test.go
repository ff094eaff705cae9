package schedule

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/internal/wake"
)

type sinceIO time.Duration

func (s sinceIO) SinceStripedIO() time.Duration { return time.Duration(s) }
func (s sinceIO) SinceIO() time.Duration        { return time.Duration(s) }
func (sinceIO) SinceChange() time.Duration      { return time.Hour }

func newScheduler(readOnly bool) *Scheduler {
	log := logrus.New()
	log.SetOutput(io.Discard)
	return New(Options{Activity: sinceIO(0), Log: log, ReadOnly: readOnly})
}

// stepper does the same in a step and in a settle.
type stepper func(context.Context) error

func (f stepper) Step(ctx context.Context) (time.Duration, error) { return Never, f(ctx) }
func (f stepper) Settle(ctx context.Context) error                { return f(ctx) }

// trace records which jobs have run.
type trace struct {
	mu    sync.Mutex
	names []string
}

func (tr *trace) job(name string, err error) Job {
	return stepper(func(context.Context) error {
		tr.mu.Lock()
		defer tr.mu.Unlock()
		tr.names = append(tr.names, name)
		return err
	})
}

func (tr *trace) want(t *testing.T, names ...string) {
	t.Helper()
	tr.mu.Lock()
	defer tr.mu.Unlock()
	if !slices.Equal(tr.names, names) {
		t.Errorf("these ran: %v; want %v", tr.names, names)
	}
	tr.names = nil
}

func TestSettleRunsEveryJobInOrderPastFailures(t *testing.T) {
	for readOnly, want := range map[bool][]string{false: {"a", "b", "c"}, true: {"a", "c"}} {
		var tr trace
		s, failure := newScheduler(readOnly), errors.New("a failed")
		first, second := s.NewLane(Timing{}), s.NewLane(Timing{})
		s.Add(first, Reads, tr.job("a", failure))
		s.Add(second, Writes, tr.job("b", nil))
		s.Add(first, Reads, tr.job("c", nil))
		if err := s.Settle(t.Context()); !errors.Is(err, failure) {
			t.Errorf("got %v", err)
		}
		tr.want(t, want...)
	}
}

func TestALaneRestsBetweenPassesAndLongerAfterAFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var event wake.Event
		var sound, failing trace
		s := newScheduler(false)
		defer s.Stop()
		timing := Timing{WakeOn: []*wake.Event{&event}, Rest: time.Second, Backoff: time.Minute}
		s.Add(s.NewLane(timing), Reads, sound.job("sound", nil))
		lane := s.NewLane(timing)
		s.Add(lane, Reads, failing.job("first", errors.New("it failed")))
		s.Add(lane, Reads, failing.job("second", nil))
		s.Start()
		for range 5 {
			time.Sleep(100 * time.Millisecond)
			event.Raise()
		}
		sound.want(t, "sound")
		time.Sleep(30 * time.Second)
		sound.want(t, "sound")
		failing.want(t, "first")
		time.Sleep(time.Minute)
		sound.want(t)
		failing.want(t, "first")
	})
}

func TestAYieldingLaneEndsItsPassUnlessThatIsProtected(t *testing.T) {
	for ranFor, wantWait := range map[time.Duration]time.Duration{time.Second: 0, 2 * time.Minute: 8 * time.Minute} {
		synctest.Test(t, func(t *testing.T) {
			s := newScheduler(false)
			defer s.Stop()
			lane := s.NewLane(Timing{Yields: true, Rest: time.Second})
			s.Add(lane, Reads, stepper(func(ctx context.Context) error {
				defer lane.Protect(time.Minute)()
				wake.Sleep(ctx, 10*time.Minute, nil)
				return ctx.Err()
			}))
			s.Start()
			time.Sleep(ranFor)
			ctx, done := s.Hurry(t.Context())
			defer done()
			began := time.Now()
			if err := lane.Do(ctx, func(context.Context) error { return nil }); err != nil || time.Since(began) != wantWait {
				t.Errorf("after %v of work, a command waited %v (%v)", ranFor, time.Since(began), err)
			}
		})
	}
}

func TestWorkGivesWayToProgramsUnlessSomeoneWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScheduler(false)
		rest := func() time.Duration {
			now := time.Now()
			if err := s.GiveWay(t.Context(), now.Add(-100*time.Millisecond)); err != nil {
				t.Fatal(err)
			}
			return time.Since(now)
		}
		background := rest()
		_, done := s.Hurry(t.Context())
		defer done()
		if hurried := rest(); background != 200*time.Millisecond || hurried != 0 {
			t.Errorf("it rests for %v, and when hurried for %v", background, hurried)
		}
	})
}
