package monitor

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/apprfs/apprfs/internal/admin/alert"
	"github.com/apprfs/apprfs/internal/admin/control"
)

const (
	// A glance reads two counters in memory. A look takes the pool's status, which wakes no disk either.
	glanceEvery   = time.Second
	lookWhileBusy = 5 * time.Second
	lookWhileIdle = time.Minute
	// patience is how long a request waits for a fresh look before it makes do with the last.
	patience = 50 * time.Millisecond
)

// Options configure a Watcher.
type Options struct {
	Daemon control.Daemon
	Events *Events
	// ListDamage keeps the list of damaged files that the page shows.
	ListDamage bool
	// Looked, if set, is told each status.
	Looked func(control.Status)
}

// Watcher follows a pool's status, and raises the events that only it shows: damaged files and low space.
type Watcher struct {
	opts    Options
	end     context.CancelFunc
	workers sync.WaitGroup
	asked   chan chan struct{}
	status  atomic.Pointer[control.Status]
	damage  damageList

	damaged  int64
	lowSpace bool
}

// Watch starts a Watcher.
func Watch(opts Options) *Watcher {
	w := &Watcher{opts: opts, asked: make(chan chan struct{}), damage: newDamageList()}
	life, end := context.WithCancel(context.Background())
	w.end = end
	w.workers.Go(func() { w.run(life) })
	if opts.ListDamage {
		w.workers.Go(func() { w.damage.keep(life, w) })
	}
	return w
}

// Stop waits for the Watcher to let go of the pool.
func (w *Watcher) Stop() {
	w.end()
	w.workers.Wait()
}

func (w *Watcher) run(life context.Context) {
	p := w.opts.Daemon.Pool
	glance := time.NewTicker(glanceEvery)
	defer glance.Stop()
	for answer := make(chan struct{}); ; {
		era, version, began := p.Losses.Era(), p.Changes.Version(), time.Now()
		busy := w.look()
		close(answer)
		for answer = nil; answer == nil; {
			select {
			case <-life.Done():
				return
			case answer = <-w.asked:
			case <-glance.C:
				busy = busy || p.Changes.Version() != version || len(w.opts.Daemon.Jobs.Progress.Work()) > 0
				if age := time.Since(began); p.Losses.Era() != era || age > lookWhileIdle || busy && age > lookWhileBusy {
					answer = make(chan struct{})
				}
			}
		}
	}
}

// look reports whether the status is about to change.
func (w *Watcher) look() (busy bool) {
	s, err := w.opts.Daemon.Status()
	if err != nil {
		w.status.Store(nil)
		return false
	}
	w.status.Store(&s)
	log := w.opts.Daemon.Pool.Log
	if damaged := s.Files.Approximate + s.Files.Lost; !s.Files.Counting || damaged > w.damaged {
		if damaged > w.damaged {
			log.WithField(EventField, alert.DamagedFiles).Error(s.Summary)
		}
		w.damaged = damaged
		w.damage.check.Raise()
	}
	if s.LowSpace && !w.lowSpace {
		log.WithField(EventField, alert.LowSpace).Warn(fmt.Sprintf("the pool is nearly full, with %s free of %s; delete files or add a disk",
			bytesText(s.FreeBytes), bytesText(s.TotalBytes)))
	}
	// A pool that hovers at the line is reported once.
	w.lowSpace = s.LowSpace || w.lowSpace && s.FreeBytes < w.opts.Daemon.LowSpace.Of(s.TotalBytes)*5/4
	if w.opts.Looked != nil {
		w.opts.Looked(s)
	}
	return len(s.Work) > 0 || s.Files.Counting
}

// current returns the status as it is now, or the last one if that takes long. It is nil if there is none.
func (w *Watcher) current() *control.Status {
	wait := patience
	if w.status.Load() == nil {
		wait = requestTime
	}
	answer, late := make(chan struct{}), time.After(wait)
	select {
	case w.asked <- answer:
		select {
		case <-answer:
		case <-late:
		}
	case <-late:
	}
	return w.status.Load()
}

func bytesText(n int64) string { return humanize.IBytes(uint64(max(0, n))) }
