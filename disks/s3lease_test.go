package disks_test

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"sync/atomic"
	"testing"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/testkit/s3test"
)

// pause holds back every request, as if the process that sends them were stopped.
func pause(proxy *s3test.Proxy) (resume func()) {
	resumed := make(chan struct{})
	proxy.SetHook(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		select {
		case <-resumed:
			server.ServeHTTP(w, r)
		case <-r.Context().Done():
		}
	})
	return func() { close(resumed) }
}

func TestAPausedWriterAcknowledgesAndDeletesNothing(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	proxy := s3test.Before(t, server)
	old := leased(t, proxy.Disk("d", "lease=1s", "timeout=10m"))
	log, err := old.Create(disks.LogDir + "/f")
	must(t, err)
	must(t, errors.Join(log.Write([]byte("one")), log.Sync()))

	// This sync begins under a sound lease, and its put arrives after the new writer has read the log.
	resume, synced := pause(proxy), make(chan error)
	go func() { synced <- errors.Join(log.Write([]byte("two")), log.Sync()) }()
	heir := leased(t, server.Disk("d"))
	wantStored(t, heir, disks.LogDir+"/f", []byte("one"))
	must(t, store(heir, "s/new", []byte("x")))
	resume()
	if err := <-synced; !errors.Is(err, disks.ErrDeposed) {
		t.Errorf("the sync gave %v", err)
	}
	if err := old.Remove("s/new"); !errors.Is(err, disks.ErrDeposed) || old.Revive() {
		t.Errorf("deleting gave %v", err)
	}
	wantStored(t, old, "s/new", []byte("x"))
	old.Close()
	must(t, store(heir, disks.LogDir+"/g", []byte("still the writer")))
}

// A clock that stood still with its virtual machine makes a lease look fresh.
func TestAWriterWhoseClockStoodStillIsStoppedToo(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	for prefix, act := range map[string]func(*disks.Disk) error{
		"sweep": func(d *disks.Disk) error {
			_, err := d.List("s")
			return errors.Join(err, d.Remove("s/new"))
		},
		"commit": func(d *disks.Disk) error { return store(d, disks.LogDir+"/f", []byte("x")) },
	} {
		old := leased(t, server.Disk(prefix, "lease=10m"))
		_, err := old.List(disks.LogDir)
		must(t, errors.Join(err, os.Remove(filepath.Join(server.Dir, prefix, "apprfs.lease"))))
		heir := leased(t, server.Disk(prefix))
		must(t, store(heir, "s/new", []byte("x")))
		if err := act(old); !errors.Is(err, disks.ErrDeposed) {
			t.Errorf("the %s gave %v", prefix, err)
		}
		wantStored(t, heir, "s/new", []byte("x"))
	}
}

func TestALeaseIsTakenBackAfterAnOutageUnlessAnotherHadIt(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	address := server.Disk("d", "lease=10m") // nobody may have to wait it out
	outage := func(d *disks.Disk) {
		if server.Kill(); d.Check() == nil || d.Readable() {
			t.Fatal("a dead store passes a check")
		}
		must(t, server.Start())
	}
	first := leased(t, address)
	outage(first)
	second := openRemote(t, address)
	must(t, second.Lock(first))
	outage(second)
	leased(t, address).Close() // on this machine, a holder that has gone is known to have
	if err := openRemote(t, address).Lock(second); !errors.Is(err, disks.ErrDeposed) {
		t.Errorf("got %v", err)
	}
}

func TestOneOfManyClaimantsWins(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	const claimants = 6
	outcomes := make(chan error)
	for range claimants {
		d := openRemote(t, server.Disk("d", "lease=12s"))
		go func() { outcomes <- d.Lock(nil) }()
	}
	won := 0
	for range claimants {
		if err := <-outcomes; err == nil {
			won++
		} else if !errors.As(err, new(disks.HeldError)) {
			t.Error(err)
		}
	}
	if won != 1 {
		t.Errorf("%d have the lease", won)
	}
}

func TestAnIdleHolderOnlyReadsItsLease(t *testing.T) {
	t.Parallel()
	proxy := s3test.Before(t, s3test.New(t))
	leased(t, proxy.Disk("d", "lease=1s"))
	requests := make(chan string, 1000)
	proxy.SetHook(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		requests <- r.Method + " " + r.URL.Path
		server.ServeHTTP(w, r)
	})
	for range 6 { // more than a term
		if got := <-requests; got != "GET /pool/d/apprfs.lease" {
			t.Fatal(got)
		}
	}
}

func TestAStoreWithoutConditionalPutsWorksAndIsReported(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	conditional := func(r *http.Request) bool { return r.Header.Get("If-Match")+r.Header.Get("If-None-Match") != "" }
	var met atomic.Int64
	for prefix, answer := range map[string]s3test.Hook{
		"refuses": s3test.Refuse(501, "NotImplemented"),
		"ignores": func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			r.Header.Del("If-Match")
			r.Header.Del("If-None-Match")
			s3test.SignAgain(r)
			server.ServeHTTP(w, r)
		},
	} {
		proxy := s3test.Before(t, server)
		proxy.SetHook(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			if conditional(r) {
				met.Add(1)
				answer(w, r, server)
			} else {
				server.ServeHTTP(w, r)
			}
		})
		d := leased(t, proxy.Disk(prefix))
		if must(t, store(d, disks.LogDir+"/f", []byte("x"))); !d.Unfenced() || met.Swap(0) == 0 {
			t.Errorf("a store that %s conditions is not reported", prefix)
		}
	}
}

func TestTheLeaseIsAsDocumentedAndGoesWithTheLabel(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	d := leased(t, server.Disk("d"))
	lease, err := os.ReadFile(filepath.Join(server.Dir, "d", "apprfs.lease"))
	if !regexp.MustCompile(`^{"holder":"\w+","host":".*","kernel":".+","seconds":30,"used":0,"nonce":"\w+"} *$`).Match(lease) {
		t.Errorf("the lease is %s, %v", lease, err)
	}
	if _, _, err := d.ReadLabel(); !errors.Is(err, disks.ErrEmpty) {
		t.Errorf("with only a lease: %v", err)
	}
	must(t, errors.Join(d.WriteLabel(disks.Label{Format: 1}), store(d, disks.LogDir+"/f", []byte("x")), store(d, "s/0/f", nil)))
	must(t, d.Erase("s", disks.LogDir))
	d.Close()
	if left, _ := os.ReadDir(filepath.Join(server.Dir, "d")); len(left) > 0 {
		t.Errorf("left: %v", left)
	}
}
