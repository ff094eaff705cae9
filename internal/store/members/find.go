// Package members decides which of the paths given to a pool are its disks, and follows them as they go,
// return, and are replaced, added or removed. It writes their labels, and the list of members in the metadata.
package members

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/disks"
)

// MaxDisks is the most members that a pool may have.
const MaxDisks = 255

// Options say how disks are reached.
type Options struct {
	Open     disks.Opener
	Deadline time.Duration
	Log      logrus.FieldLogger
	// ReadOnly takes no lease, since that is a write.
	ReadOnly bool
}

// InUseError means that another process has the pool's disks.
type InUseError struct {
	Pool disks.PoolID
	Path string
}

func (e InUseError) Error() string {
	return fmt.Sprintf("this pool is already mounted: %s is in use by another apprfs process. Unmount it first", e.Path)
}

// probe is what a look at one path has found.
type probe struct {
	path  string
	disk  *disks.Disk // nil if the path could not be opened
	label disks.Label
	sound bool  // both copies of the label are
	err   error // why there is no label

	when    time.Time
	took    time.Duration
	opening atomic.Bool
}

func (o Options) look(path string, create bool) *probe {
	s := &probe{path: path, when: time.Now()}
	open := func(path string, create bool) (disks.Backend, error) {
		s.opening.Store(true)
		defer s.opening.Store(false)
		return o.Open(path, create)
	}
	if s.disk, s.err = disks.Open(open, path, create, o.Deadline); s.err == nil {
		s.label, s.sound, s.err = s.disk.ReadLabel()
		s.disk.ID = s.label.Disk
	}
	s.took = time.Since(s.when)
	return s
}

func (s *probe) empty() bool  { return errors.Is(s.err, disks.ErrEmpty) }
func (s *probe) absent() bool { return s.disk == nil && errors.Is(s.err, fs.ErrNotExist) }

// hangs reports whether a call that timed out has still not returned.
func (s *probe) hangs() bool { return s.opening.Load() || s.disk != nil && s.disk.Stalled() }

func (s *probe) close() {
	if s.disk != nil {
		s.disk.Close()
	}
}

// problem says why the path is no disk of the pool.
func (s *probe) problem() string {
	switch {
	case s.err == nil:
		return s.path + " belongs to another pool"
	case s.absent():
		return s.path + " does not exist"
	case s.empty(), errors.Is(s.err, disks.ErrOtherData), errors.Is(s.err, disks.ErrBadLabel), errors.Is(s.err, disks.ErrNewerFormat):
		return fmt.Sprintf("%s %v", s.path, s.err)
	}
	return fmt.Sprintf("%s cannot be read: %v", s.path, s.err)
}

// unfit says why the path cannot become a disk.
func (s *probe) unfit(advice string) error {
	if disks.IsRemote(s.path) && s.err != nil && !errors.Is(s.err, disks.ErrOtherData) {
		return errors.New(s.problem()) // it has advice of its own
	}
	return errors.New(s.problem() + "; " + advice)
}

// Found is what was at the paths given.
type Found struct {
	// Pool is the pool that most labels name, or "" if no path has a label.
	Pool  disks.PoolID
	opts  Options
	paths []*probe
}

// Find reads the labels at resolved paths and locks the pool's disks. It changes nothing.
func Find(paths []string, opts Options) (*Found, error) {
	if len(paths) > MaxDisks {
		return nil, fmt.Errorf("%d disks are too many; a pool has at most %d", len(paths), MaxDisks)
	}
	if err := disks.CheckApart(paths); err != nil {
		return nil, err
	}
	f := &Found{opts: opts, paths: make([]*probe, len(paths))}
	var wg sync.WaitGroup
	for i, path := range paths {
		wg.Go(func() { f.paths[i] = opts.look(path, false) })
	}
	wg.Wait()
	if err := f.settleOnPool(); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

func (f *Found) settleOnPool() error {
	votes := map[disks.PoolID]int{}
	for _, s := range f.paths {
		if errors.Is(s.err, disks.ErrNewerFormat) {
			return errors.New(s.problem() + "; upgrade apprfs. Nothing was changed")
		} else if s.err != nil {
			continue
		}
		votes[s.label.Pool]++
		if votes[s.label.Pool] > votes[f.Pool] {
			f.Pool = s.label.Pool
		}
	}
	ours := f.ours()
	for _, s := range f.paths {
		if s.err == nil && s.label.Pool != f.Pool && votes[s.label.Pool] == votes[f.Pool] {
			return fmt.Errorf("%s belongs to another pool than %s; give the disks of one pool only", s.path, ours[0].path)
		}
	}
	for i, s := range ours {
		if twin := slices.IndexFunc(ours[:i], func(o *probe) bool { return o.disk.ID == s.disk.ID }); twin >= 0 {
			return fmt.Errorf("%s and %s have the same label, so one is a clone of the other; give only one of them, the one that was in use last",
				ours[twin].path, s.path)
		}
	}
	return f.opts.lockAll(ours)
}

func (f *Found) isOurs(s *probe) bool { return s.err == nil && s.label.Pool == f.Pool }

func (f *Found) ours() []*probe {
	return slices.DeleteFunc(slices.Clone(f.paths), func(s *probe) bool { return !f.isOurs(s) })
}

// Disks returns those that carry the pool's label.
func (f *Found) Disks() (found []*disks.Disk) {
	for _, s := range f.ours() {
		found = append(found, s.disk)
	}
	return found
}

// Close releases every disk.
func (f *Found) Close() {
	for _, s := range f.paths {
		s.close()
	}
}
