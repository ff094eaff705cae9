// Package wake lets one goroutine tell others that there is work, without waiting for them. It touches nothing else.
package wake

import (
	"context"
	"sync"
	"time"
)

// Signal wakes one worker. Raising it never blocks, and many raises may count as one.
type Signal chan struct{}

// NewSignal returns a Signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise wakes the worker, now or when it next waits.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Event raises the signals of all who have subscribed to it. The zero value is ready to use.
type Event struct {
	mu      sync.Mutex
	signals []Signal
}

// Subscribe has s raised whenever the event is.
func (e *Event) Subscribe(s Signal) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.signals = append(e.signals, s)
}

// Raise never blocks.
func (e *Event) Raise() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, s := range e.signals {
		s.Raise()
	}
}

// Sleep waits until d has passed, s is raised or ctx ends. s may be nil.
func Sleep(ctx context.Context, d time.Duration, s Signal) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-s:
	case <-ctx.Done():
	}
}
