package stripe

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// A repair holds the shards without a break. Those who wait for it must not each need a round of their own.
func TestWaitersForReadersShareTheirWait(t *testing.T) {
	const waiters = 200
	s := NewStore(Options{})
	generation := func() *sync.WaitGroup {
		s.readersMu.Lock()
		defer s.readersMu.Unlock()
		return s.readers
	}
	var begun sync.WaitGroup
	var done atomic.Int64
	held, release := generation(), s.Hold()
	for range waiters {
		begun.Add(1)
		go func() { begun.Done(); s.WaitForReaders(); done.Add(1) }()
	}
	if begun.Wait(); done.Load() > 0 {
		t.Fatal("a reader was not waited for")
	}
	for rounds := 0; done.Load() < waiters; time.Sleep(time.Millisecond) {
		if now := generation(); now != held {
			next := s.Hold()
			release()
			if held, release, rounds = now, next, rounds+1; rounds > waiters/2 {
				t.Fatalf("after %d readers in turn, only %d waits have ended", rounds, done.Load())
			}
		}
	}
	release()
}
