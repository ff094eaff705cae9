package alert

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/sirupsen/logrus"
)

const (
	// DefaultInterval is the least time between two alerts of one kind about one disk.
	DefaultInterval = 15 * time.Minute

	attemptTime = 30 * time.Second
	firstRetry  = time.Second
	maxRetry    = 10 * time.Minute
	giveUpAfter = 24 * time.Hour
	// lastChance is how long stopping waits for alerts that have not gone out.
	lastChance = 3 * time.Second
)

// Sender delivers events in the background. Each sink has a queue of its own, so a dead one holds up no other.
type Sender struct {
	origin   Origin
	interval time.Duration
	log      logrus.FieldLogger
	queues   []*queue
	stopping chan struct{}
	life     context.Context
	end      context.CancelFunc
	workers  sync.WaitGroup
}

// topic is what makes events alike. There are few, so the queues are bounded.
type topic struct {
	kind Kind
	disk string
}

type slot struct {
	waiting  Event // with Count 0 if there is none
	due      time.Time
	retry    time.Duration
	failedAt time.Time // of the first failure in a row
}

type queue struct {
	sink  Sink
	wake  chan struct{}
	mu    sync.Mutex
	slots map[topic]*slot
}

// Start begins to deliver. Like events within an interval are merged into one that is sent at its end.
func Start(origin Origin, sinks []Sink, interval time.Duration, log logrus.FieldLogger) *Sender {
	s := &Sender{origin: origin, interval: interval, log: log, stopping: make(chan struct{})}
	s.life, s.end = context.WithCancel(context.Background())
	for _, sink := range sinks {
		q := &queue{sink: sink, wake: make(chan struct{}, 1), slots: map[topic]*slot{}}
		s.queues = append(s.queues, q)
		s.workers.Go(func() { s.deliver(q) })
	}
	return s
}

// Send queues an event. It never waits for a sink.
func (s *Sender) Send(e Event) {
	for _, q := range s.queues {
		q.mu.Lock()
		at := q.slots[topic{e.Kind, e.Disk}]
		if at == nil {
			at = &slot{due: time.Now()}
			q.slots[topic{e.Kind, e.Disk}] = at
		}
		count := at.waiting.Count + max(1, e.Count)
		at.waiting = e
		at.waiting.Count = count
		q.mu.Unlock()
		select {
		case q.wake <- struct{}{}:
		default:
		}
	}
}

// Test sends a test alert to every sink at once, and says how that went.
func (s *Sender) Test(ctx context.Context) error {
	if len(s.queues) == 0 {
		return errors.New("this mount sends no alerts; set alert-command or alert-webhook, and mount it again")
	}
	var failures error
	for _, q := range s.queues {
		e := Event{Kind: Test, Time: time.Now(), Message: "This is a test alert.", Count: 1}
		failures = errors.Join(failures, s.attempt(ctx, q, e))
	}
	return failures
}

// Stop gives what is waiting one brief last try.
func (s *Sender) Stop() {
	close(s.stopping)
	defer time.AfterFunc(lastChance, s.end).Stop()
	s.workers.Wait()
	s.end()
}

func (s *Sender) attempt(ctx context.Context, q *queue, e Event) error {
	ctx, cancel := context.WithTimeout(ctx, attemptTime)
	defer cancel()
	return q.sink(ctx, s.origin.alert(e))
}

func (s *Sender) deliver(q *queue) {
	for {
		var due <-chan time.Time
		at := q.next()
		if at != nil {
			due = time.After(time.Until(at.due))
		}
		select {
		case <-due:
			s.try(q, at)
		case <-q.wake:
		case <-s.stopping:
			for at := q.next(); at != nil; at = q.next() {
				if err := s.attempt(s.life, q, q.take(at)); err != nil {
					s.log.WithError(err).Warn("an alert was not delivered before the daemon stopped")
				}
			}
			return
		}
	}
}

// next returns the slot whose event is due first, or nil.
func (q *queue) next() (first *slot) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, at := range q.slots {
		if at.waiting.Count > 0 && (first == nil || at.due.Before(first.due)) {
			first = at
		}
	}
	return first
}

func (q *queue) take(at *slot) (e Event) {
	q.mu.Lock()
	defer q.mu.Unlock()
	e, at.waiting = at.waiting, Event{}
	return e
}

func (s *Sender) try(q *queue, at *slot) {
	e := q.take(at)
	err := s.attempt(s.life, q, e)
	if err != nil && at.retry == 0 {
		at.failedAt = time.Now()
		s.log.WithError(err).Warn("an alert could not be delivered; trying again for a day")
	} else if err != nil && time.Since(at.failedAt) > giveUpAfter {
		s.log.WithError(err).Error("an alert could not be delivered for a day, and is dropped")
		err = nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if err == nil {
		at.due = time.Now().Add(s.interval)
		at.retry = 0
		return
	}
	at.retry = min(maxRetry, max(firstRetry, 2*at.retry))
	at.due = time.Now().Add(at.retry)
	if at.waiting.Count == 0 {
		at.waiting = e
	} else {
		at.waiting.Count += e.Count
	}
}
