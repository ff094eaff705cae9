package heal

import (
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apprfs/apprfs/disks"
)

// The hard disk that is simulated.
const (
	bytesPerSecond = 150e6
	seekTime       = 8 * time.Millisecond
	syncTime       = 8 * time.Millisecond
	// fileRoom is more than any file's length: files lie this far apart, in the order they were made.
	fileRoom = 1 << 40
)

// spindle makes calls wait as one hard disk would: one at a time, and with a seek unless a call goes on where the
// last one ended. Like a drive with a queue, it takes such a call first. Syncs that wait together cost one.
type spindle struct {
	slowdown float64
	on       atomic.Bool
	outside  atomic.Int64 // percent of the time that other programs use
	written  atomic.Int64

	mu      sync.Mutex
	files   map[string]*extent
	made    int64
	queue   []*request
	serving bool
	head    int64
	free    time.Time
}

// extent is where a file lies.
type extent struct{ start, size int64 }

type request struct {
	file    *extent // nil for a sync
	off, n  int64
	arrived time.Time
	done    chan struct{}
}

func (s *spindle) wait(file *extent, off int64, n int) {
	if !s.on.Load() {
		return
	}
	r := &request{file, off, int64(n), time.Now(), make(chan struct{})}
	s.mu.Lock()
	s.queue = append(s.queue, r)
	if !s.serving {
		s.serving = true
		go s.serve()
	}
	s.mu.Unlock()
	<-r.done
}

func (s *spindle) serve() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.queue) > 0 {
		batch, cost := s.next()
		// Going by when the call arrived, and not by now, keeps this goroutine's lateness out of the disk's time.
		if last := batch[len(batch)-1].arrived; last.After(s.free) {
			s.free = last
		}
		s.free = s.free.Add(time.Duration(float64(cost) * s.slowdown * 100 / float64(100-s.outside.Load())))
		until := s.free
		s.mu.Unlock()
		time.Sleep(time.Until(until))
		for _, r := range batch {
			close(r.done)
		}
		s.mu.Lock()
	}
	s.serving = false
}

func (s *spindle) next() (batch []*request, cost time.Duration) {
	r := s.queue[0]
	if at := slices.IndexFunc(s.queue, s.continues); at >= 0 {
		r = s.queue[at]
	} else if r.file == nil {
		s.queue = slices.DeleteFunc(s.queue, func(o *request) bool {
			if o.file == nil {
				batch = append(batch, o)
			}
			return o.file == nil
		})
		return batch, syncTime
	} else {
		for _, o := range s.queue {
			if o.file == r.file && o.off < r.off {
				r = o
			}
		}
		cost = seekTime
	}
	s.queue = slices.DeleteFunc(s.queue, func(o *request) bool { return o == r })
	s.head = r.file.start + r.off + r.n
	if r.off+r.n >= r.file.size {
		s.head = -s.head // at the end of the file, so also at the start of the next
	}
	return []*request{r}, cost + time.Duration(float64(r.n)/bytesPerSecond*float64(time.Second))
}

func (s *spindle) continues(r *request) bool {
	if r.file == nil {
		return false
	}
	at := r.file.start + r.off
	return at == s.head || at == -s.head || s.head < 0 && -s.head/fileRoom+1 == at/fileRoom && r.off <= disks.Alignment
}

func (s *spindle) file(name string, create bool) *extent {
	s.mu.Lock()
	defer s.mu.Unlock()
	if create || s.files[name] == nil {
		s.files[name] = &extent{start: -fileRoom}
		// The journal's files are small, and a filesystem keeps each directory's files together.
		if path.Dir(name) != "journal" {
			s.made++
			s.files[name].start = s.made * fileRoom
		}
	}
	return s.files[name]
}

// throttled is a Backend behind a spindle.
type throttled struct {
	disks.Backend
	*spindle
	path string
}

// Place hides the real device, so that load is judged by latency and each disk's space is its own.
func (t throttled) Place() disks.Place { return disks.Place{Device: path.Base(t.path)} }

func (t throttled) ReadAt(name string, p []byte, off int64) (n int, err error) {
	// A real disk fills the buffer as it reads, so the copy is not added to its time.
	copied := make(chan struct{})
	go func() { n, err = t.Backend.ReadAt(name, p, off); close(copied) }()
	t.wait(t.file(name, false), off, len(p))
	<-copied
	return n, err
}

func (t throttled) Create(name string) (disks.Writer, error) {
	w, err := t.Backend.Create(name)
	if err != nil {
		return nil, err
	}
	return throttledWriter{w, t.spindle, t.file(name, true)}, nil
}

func (t throttled) Rename(from, to string) error {
	t.mu.Lock()
	t.files[to] = t.files[from]
	t.mu.Unlock()
	t.wait(nil, 0, 0)
	return t.Backend.Rename(from, to)
}

func (t throttled) Sync(name string) error {
	t.wait(nil, 0, 0)
	return t.Backend.Sync(name)
}

type throttledWriter struct {
	disks.Writer
	*spindle
	at *extent
}

func (w throttledWriter) Write(p []byte) error {
	w.mu.Lock()
	off := w.at.size
	w.at.size += int64(len(p))
	w.mu.Unlock()
	w.written.Add(int64(len(p)))
	copied := make(chan error)
	go func() { copied <- w.Writer.Write(p) }()
	w.wait(w.at, off, len(p))
	return <-copied
}

func (w throttledWriter) Sync() error {
	w.wait(nil, 0, 0)
	return w.Writer.Sync()
}
