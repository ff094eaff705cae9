package disks

import (
	"sync"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/disks/internal/bucket"
)

// tally is the bytes that a remote disk holds. A store does not tell, so they are kept in the lease between
// mounts, and counted from a listing after a crash.
type tally struct {
	capacity int64

	mu   sync.Mutex
	used int64
	// While counting, used is an estimate, and sum is right for the names up to reached.
	counting bool
	sum      int64
	reached  string
	// quota is what the store held when it last refused more, or 0. probed is when that was last put to the test.
	quota  int64
	probed time.Time
}

func (t *tally) assumeQuota(quota int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.quota = max(0, quota)
}

func (t *tally) knownQuota() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.quota
}

func (t *tally) assume(used int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.used = used
}

func (t *tally) total() (used int64, exact bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return max(0, t.used), !t.counting
}

func (t *tally) usage() Usage {
	used, _ := t.total()
	size := t.capacity
	if quota := t.knownQuota(); quota > 0 {
		size = min(size, quota)
	}
	return Usage{Total: size, Free: max(0, size-used)}
}

// add refuses past the capacity, except for the journal: deleting must stay possible after it has been lowered.
func (t *tally) add(name string, bytes int64) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if bytes > 0 && t.used+bytes > t.capacity && !inLog(name) {
		return syscall.ENOSPC
	}
	t.change(name, bytes)
	return nil
}

func (t *tally) remove(name string, bytes int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.change(name, -bytes)
}

func (t *tally) change(name string, bytes int64) {
	t.used += bytes
	if name <= t.reached {
		t.sum += bytes
	}
}

// recount returns after two pages of the listing at most, and goes on in the background.
func (t *tally) recount(client *bucket.Client) error {
	t.mu.Lock()
	t.counting, t.sum, t.reached = true, 0, ""
	t.mu.Unlock()
	begun := make(chan error, 2)
	go func() {
		pages := 0
		err := client.List("", true, func(page []bucket.Object) {
			t.mu.Lock()
			defer t.mu.Unlock()
			for _, o := range page {
				t.reached = o.Name
				if o.Name != leaseName {
					t.sum += o.Size
				}
			}
			t.used = max(t.used, t.sum)
			pages++
			if pages == 2 {
				begun <- nil
			}
		})
		t.mu.Lock()
		if err == nil {
			t.used, t.counting = t.sum, false
		}
		t.mu.Unlock()
		begun <- err
	}()
	return <-begun
}
