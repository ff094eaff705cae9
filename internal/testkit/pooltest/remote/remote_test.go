package remote_test

import (
	"errors"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/testkit/s3test"
)

const short = "lease=2s&timeout=10m"

// Which epoch's name sorts last is a toss of a coin, so this is tried several times.
func TestALateSegmentOfADeposedWriterHidesNothing(t *testing.T) {
	t.Parallel()
	var all sync.WaitGroup // they mostly wait, so more run at once than there are cores
	for range 6 {
		all.Go(func() { t.Run("toss", lateSegmentHidesNothing) })
	}
	all.Wait()
}

func lateSegmentHidesNothing(t *testing.T) {
	s := newStore(t)
	here, there := s.door(t), s.door(t)
	mounted(t, here.disks(short, "a", "b", "c")).Close()
	old := mounted(t, here.disks(short, "a", "b", "c"))

	// The writer is paused as it sends the head of its epoch.
	var heads atomic.Int64
	paused, resume := make(chan struct{}), make(chan struct{})
	here.set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		head := r.Method == http.MethodPut && strings.Contains(r.URL.Path, ".log.")
		if head && heads.Add(1) == 3 {
			close(paused)
		}
		if head || heads.Load() >= 3 {
			<-resume
		}
		server.ServeHTTP(w, r)
	})
	failed := make(chan error)
	go func() { failed <- save(old, "old") }()
	<-paused
	heir := mounted(t, there.disks(short, "a", "b", "c"))
	heir.Must(save(heir, "before"))
	if close(resume); <-failed == nil {
		t.Fatal("the deposed writer's commit was acknowledged")
	}
	old.Abandon()
	heir.Must(save(heir, "after"))
	heir.Close()

	next := mounted(t, there.disks(short, "a", "b", "c"))
	t.Logf("read-only: %q", next.Pool.ReadOnly)
	next.WantExact("before", []byte("before"))
	next.WantExact("after", []byte("after"))
	next.Close()
}

func TestAWriterIsNotDeposedByItsOwnLateRelease(t *testing.T) {
	t.Parallel()
	door := newStore(t).door(t)
	r := mounted(t, door.disks("lease=10m", "a", "b", "c"))
	// The store answers 502 to the ten attempts of a check. The next request is the release, and is slow.
	var requests atomic.Int64
	releasing, resume, checked := make(chan struct{}), make(chan struct{}), make(chan struct{})
	door.set(func(w http.ResponseWriter, req *http.Request, server http.Handler) {
		if on("c", req) {
			if n := requests.Add(1); n <= 10 {
				s3test.Refuse(502, "BadGateway")(w, req, server)
				return
			} else if n == 11 {
				close(releasing)
				select {
				case <-resume:
				case <-time.After(2 * time.Second):
				}
			}
		}
		server.ServeHTTP(w, req)
	})
	go func() { _ = r.Pool.Members.All()[2].Disk.Check(); close(checked) }()
	<-releasing
	r.Pool.Members.Recover(false)
	close(resume)
	<-checked
	r.Pool.Members.Recover(true)
	r.Must(errors.Join(r.Pool.Members.Deposed(), save(r, "f")))
}

func TestARefusedMountDoesNotDeposeTheWriter(t *testing.T) {
	t.Parallel()
	door := newStore(t).door(t)
	paths := door.disks("lease=10m", "a", "b", "c")
	r := mounted(t, paths)
	door.set(func(w http.ResponseWriter, req *http.Request, server http.Handler) {
		if on("c", req) {
			s3test.Refuse(403, "AccessDenied")(w, req, server)
		} else {
			server.ServeHTTP(w, req)
		}
	})
	if r.Pool.Members.All()[2].Disk.Check() == nil {
		t.Fatal("the disk is still there")
	}
	door.set(nil)
	// A check answers a claim, so the writer keeps its leases however late it runs.
	refused := make(chan error, 1)
	go func() {
		_, err := mount(t, pool.Options{Paths: paths})
		refused <- err
	}()
	for len(refused) == 0 {
		r.Pool.Members.Check()
	}
	if err := <-refused; !errors.Is(err, disks.ErrLocked) {
		t.Fatalf("the second mount gave %v", err)
	}
	r.Pool.Members.Recover(true)
	r.Must(errors.Join(r.Pool.Members.Deposed(), save(r, "f")))
	if !r.Pool.Members.All()[2].Disk.Writable() {
		t.Error("the disk was not taken back")
	}
}

func TestAStoreThatWantsETagsWithoutQuotes(t *testing.T) {
	t.Parallel()
	s := newStore(t)
	s.bare = true
	door := s.door(t)
	var requests atomic.Int64
	door.set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if requests.Add(1) > 1000 {
			s3test.Refuse(403, "TooManyForThisTest")(w, r, server)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	for range 2 {
		requests.Store(0)
		r := mounted(t, door.disks(short, "a"))
		if r.Pool.Members.All()[0].Disk.Unfenced() {
			t.Error("the store is reported as unfenced")
		}
		r.Close()
		t.Logf("%d requests", requests.Load())
	}
}

func TestAReadOnlyMountDuringACheckpointIsWholeOrSaysSo(t *testing.T) {
	t.Parallel()
	s := newStore(t)
	here, there := s.door(t), s.door(t)
	w := mounted(t, here.disks(short, "a"))
	w.Must(errors.Join(save(w, "first"), w.Pool.Commits.Checkpoint(), save(w, "second")))
	w.Close()
	w = mounted(t, here.disks(short, "a"))
	w.Must(save(w, "third"))
	var once sync.Once
	var began atomic.Bool
	there.set(func(rw http.ResponseWriter, r *http.Request, server http.Handler) {
		if strings.Contains(r.URL.Path, ".checkpoint.") {
			began.Store(true)
		} else if began.Load() && strings.Contains(r.URL.Path, ".log.") {
			once.Do(func() { _ = w.Pool.Commits.Checkpoint() })
		}
		server.ServeHTTP(rw, r)
	})
	r, err := mount(t, pool.Options{Paths: there.disks(short, "a"), ReadOnly: true})
	w.Must(err)
	t.Logf("read-only: %q", r.Pool.ReadOnly)
	for _, name := range []string{"first", "second", "third"} {
		r.WantExact(name, []byte(name))
	}
}

func TestADrainingDiskDoesNotMakeAQuorum(t *testing.T) {
	t.Parallel()
	s := newStore(t)
	here, there := s.door(t), s.door(t)
	first := mounted(t, here.disks(short, "a", "b", "c"))
	first.Must(first.Pool.Members.Replace(here.disks(short, "a")[0], here.disks(short, "d")[0]))
	first.Must(save(first, "f"))
	first.Pool.DB.Drain()

	// The network splits: a (draining) and d stay with the first writer, b and c with the second.
	healed := make(chan struct{})
	here.set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if on("b", r) || on("c", r) {
			<-healed
		}
		server.ServeHTTP(w, r)
	})
	second := mounted(t, there.disks(short, "b", "c"))
	second.Must(save(second, "g"))
	timer := time.AfterFunc(3*time.Second, func() { close(healed) })
	err := save(first, "lost")
	if timer.Stop() {
		close(healed)
	}
	first.Abandon()
	second.Close()
	if err == nil {
		mounted(t, there.disks(short, "a", "b", "c", "d")).WantExact("lost", []byte("lost"))
	}
}

func TestAHaltedWriterCannotAddItsWayToAMajority(t *testing.T) {
	t.Parallel()
	s := newStore(t)
	here, there := s.door(t), s.door(t)
	first := mounted(t, here.disks(short, "a", "b", "c"))
	here.set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if on("b", r) || on("c", r) {
			s3test.Refuse(403, "AccessDenied")(w, r, server)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	if first.Pool.Members.Recover(true); save(first, "f") == nil {
		t.Fatal("one disk of three is written to")
	}
	second := mounted(t, there.disks(short, "b", "c"))
	added := first.Pool.Members.Add(here.disks(short, "d")[0])
	if second.Must(save(second, "g")); save(first, "h") == nil {
		t.Errorf("both writers commit; adding gave %v", added)
	}
}

func TestAReadOnlyMountBesideABusyWriter(t *testing.T) {
	t.Parallel()
	s := newStore(t)
	here, there := s.door(t), s.door(t)
	w := mounted(t, here.disks(short, "a"))
	there.set(func(rw http.ResponseWriter, r *http.Request, server http.Handler) {
		time.Sleep(60 * time.Millisecond)
		server.ServeHTTP(rw, r)
	})
	var done atomic.Bool
	var writer sync.WaitGroup
	writer.Go(func() {
		for ; !done.Load() && save(w, "f") == nil; time.Sleep(15 * time.Millisecond) {
			continue
		}
	})
	_, err := mount(t, pool.Options{Paths: there.disks(short, "a"), ReadOnly: true})
	done.Store(true)
	writer.Wait()
	w.Must(err)
}
