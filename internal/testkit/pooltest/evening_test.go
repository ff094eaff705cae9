package pooltest

import (
	"slices"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/pool"
)

// The background jobs run, and have work that they would like to do. Nearly all of this test's time is spent waiting
// for the first film's disk.
func TestAnEveningWakesOnlyTheDisksThatItNeeds(t *testing.T) {
	Long(t)
	t.Parallel()
	s := newShelf(t, pool.On, pool.On, sixDisks()...)
	s.stock(12)
	s.Settle()
	s.delete(s.names()[11])
	waiting, _ := s.put(1 << 20)
	s.Must(s.Jobs.Retier.Settle(t.Context()))
	s.Close()
	s.Options.Manual, s.JobOptions.Manual = false, false
	s.JobOptions.Quiet, s.JobOptions.Spinning, s.JobOptions.Heat.Slice = time.Millisecond, time.Nanosecond, 100*time.Millisecond
	s.Open()
	// A mount looks at every disk once, and that must be over.
	for s.status().State != control.Healthy {
		time.Sleep(time.Millisecond)
	}
	s.Must(s.Pool.Commits.Reclaim())
	s.Pool.DB.Drain()
	homes := s.homes()
	first := s.names()[0]
	second := s.names()[slices.IndexFunc(s.names(), func(name string) bool { return homes[name] != homes[first] })]
	wantAwake := func(when string, want ...string) {
		t.Helper()
		if slices.Sort(want); !slices.Equal(s.Rack.Awake(), want) {
			t.Fatalf("%s, %v are awake, not %v", when, s.Rack.Awake(), want)
		}
	}

	s.Rack.SpinDown(15 * time.Second)
	for _, name := range s.names() {
		s.Info(name)
	}
	s.status()
	wantAwake("after a scan of the library")
	s.WantExact(first, s.files[first])
	wantAwake("after the first film", homes[first])
	s.Rack.SpinDown(time.Second)
	s.WantExact(second, s.files[second])
	wantAwake("after the second film", homes[second])
	if s.Info(waiting).Home != "" {
		t.Error("a film has been gathered on sleeping disks")
	}

	s.stock(1)
	s.Settle()
	wantAwake("after a download", s.Options.Paths...)
	s.wantAllAtHome()
	if status := s.status(); status.State != control.Healthy || slices.ContainsFunc(status.Disks, func(d control.Disk) bool { return d.Errors > 0 }) {
		t.Errorf("after all that spinning up: %+v", status)
	}
}
