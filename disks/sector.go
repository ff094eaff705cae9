package disks

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"sync"
	"time"
	"unsafe"
)

// A drive without a time limit on error recovery works on a bad sector for a minute or more. That must cost one
// read and not the disk, or the sector would never be mended.

const (
	// maxOverdue is how many reads may be past their deadline before the disk is given up. Each holds a thread.
	maxOverdue = 2 * queueDepth
	// slowSpotLife is how long a read that failed slowly is refused without asking the disk again.
	slowSpotLife = 10 * time.Minute
)

// span is the pages of a file that one read asks for.
type span struct {
	name     string
	from, to int64
}

func spanOf(name string, p []byte, off int64) span {
	end := off + int64(len(p)) + Alignment - 1
	return span{name, off - off%Alignment, end - end%Alignment}
}

// slowSpots remembers the reads that failed slowly. A drive may answer nothing else during such a read, and so go
// missing; the memory passes to the Disk that takes it back, which would otherwise meet the same end.
type slowSpots struct {
	mu    sync.Mutex
	since map[span]time.Time
}

func (s *slowSpots) add(read span) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.since == nil {
		s.since = map[span]time.Time{}
	}
	s.since[read] = time.Now()
}

// within reports whether a read covers all of a slow one. A smaller read may miss the bad sector, and is worth trying.
func (s *slowSpots) within(read span) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for spot, since := range s.since {
		if time.Since(since) > slowSpotLife {
			delete(s.since, spot)
		} else if spot.name == read.name && read.from <= spot.from && spot.to <= read.to {
			return true
		}
	}
	return false
}

// forget is for a file that has been written anew, or has proved readable after all.
func (s *slowSpots) forget(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for spot := range s.since {
		if spot.name == name {
			delete(s.since, spot)
		}
	}
}

// localRead is one read from a local disk, which holds a place in the queue until it ends or is overdue.
type localRead struct {
	span
	disk  *Disk
	began time.Time
	done  chan struct{}
	// Set before done is closed.
	n   int
	err error
	// Guarded by disk.mu.
	ended, overdue bool
}

// beginRead is called with a place in the queue.
func (d *Disk) beginRead(s span) *localRead {
	r := &localRead{span: s, disk: d, began: time.Now(), done: make(chan struct{})}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.started = append(d.started, r.began)
	return r
}

func (d *Disk) readLocal(name string, p []byte, off int64) (int, error) {
	s := spanOf(name, p, off)
	if !d.Readable() {
		return 0, d.Fault()
	} else if d.slow.Load().within(s) {
		return 0, d.tooSlow(s)
	}
	select {
	case d.queue <- struct{}{}:
	case <-d.gone:
		return 0, d.Fault()
	}
	r := d.beginRead(s)
	go r.run(p, off)
	return r.wait()
}

func (d *Disk) tooSlow(s span) error {
	return fmt.Errorf("%s has a bad sector near offset %d: %w", path.Join(d.Path, s.name), s.from, os.ErrDeadlineExceeded)
}

func (r *localRead) run(p []byte, off int64) {
	d := r.disk
	r.n, r.err = d.backend.ReadAt(r.name, p, off)
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case r.overdue && r.err == nil:
		d.slow.Load().forget(r.name)
	case !r.overdue && r.err != nil && !errors.Is(r.err, fs.ErrNotExist) && time.Since(r.began) > Patience:
		d.slow.Load().add(r.span)
	}
	if r.overdue {
		d.overdue--
	} else {
		r.leaveQueue()
	}
	r.ended = true
	close(r.done)
}

// leaveQueue is called with disk.mu held.
func (r *localRead) leaveQueue() {
	d := r.disk
	i := slices.Index(d.started, r.began)
	d.started = slices.Delete(d.started, i, i+1)
	<-d.queue
}

// wait gives up at the deadline: on the read if the disk answers another meanwhile, and else on the disk.
func (r *localRead) wait() (int, error) {
	d := r.disk
	var answered <-chan struct{}
	timer := time.NewTimer(d.deadline*2/3 - time.Since(r.began))
	defer timer.Stop()
	for {
		select {
		case <-r.done:
			return r.n, r.err
		case <-d.gone:
			return 0, d.Fault()
		case <-timer.C:
		}
		if answered == nil {
			answered = d.probe(r.name)
			timer.Reset(d.deadline / 3)
			continue
		}
		select {
		case <-answered:
			if r.abandon() {
				return 0, d.tooSlow(r.span)
			}
		default:
		}
		d.lose(fmt.Errorf("%s did not answer in %v", d.Path, d.deadline))
	}
}

// abandon lets the disk go on without the read, unless too many have been abandoned.
func (r *localRead) abandon() bool {
	d := r.disk
	d.mu.Lock()
	defer d.mu.Unlock()
	if r.ended {
		return true
	} else if d.overdue == maxOverdue {
		return false
	}
	r.overdue = true
	d.overdue++
	r.leaveQueue()
	d.slow.Load().add(r.span)
	return true
}

// probe reads a label other than the file that is stuck, and closes the channel if the disk answers. The buffer is
// large and aligned, so that the answer does not come from the page cache.
func (d *Disk) probe(stuck string) <-chan struct{} {
	name := labelNames[0]
	if stuck == name {
		name = labelNames[1]
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.probing != nil {
		return d.probing
	}
	answered := make(chan struct{})
	d.probing = answered
	go func() {
		buf := make([]byte, directMin+Alignment)
		skip := -uintptr(unsafe.Pointer(unsafe.SliceData(buf))) % Alignment
		if _, err := d.backend.ReadAt(name, buf[skip:][:directMin], 0); err == nil || errors.Is(err, fs.ErrNotExist) {
			close(answered)
		}
		d.mu.Lock()
		defer d.mu.Unlock()
		d.probing = nil
	}()
	return answered
}
