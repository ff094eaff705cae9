package disks_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/placement"
	"github.com/apprfs/apprfs/internal/testkit/s3test"
)

func openRemote(t *testing.T, address string) *disks.Disk {
	t.Helper()
	d, err := disks.Open(disks.OpenAny, address, false, disks.DefaultDeadline)
	must(t, err)
	t.Cleanup(d.Close)
	return d
}

func leased(t *testing.T, address string) *disks.Disk {
	t.Helper()
	d := openRemote(t, address)
	must(t, d.Lock(nil))
	return d
}

func store(d *disks.Disk, name string, data []byte) error {
	return d.Write(name, func(w disks.Writer) error { return w.Write(data) })
}

func wantStored(t *testing.T, d *disks.Disk, name string, want []byte) {
	t.Helper()
	got := make([]byte, len(want)+1)
	if n, err := d.ReadAt(name, got, 0); err != nil || !bytes.Equal(got[:n], want) {
		t.Fatalf("%s has %d bytes (%v), not the %d written", name, n, err, len(want))
	}
}

func wantNoSecret(t *testing.T, err error) {
	t.Helper()
	if text := fmt.Sprint(err); strings.Contains(text, s3test.SecretKey) || strings.Contains(text, s3test.AccessKey) {
		t.Errorf("an error has credentials: %s", text)
	}
}

func TestPassingFaultsOfAStoreAreNotSeen(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	data := bytes.Repeat([]byte("0123456789abcdef-"), 40_000)
	var all sync.WaitGroup // they mostly wait, so more run at once than there are cores
	defer all.Wait()
	for name, fault := range map[string]s3test.Hook{
		"error": s3test.Refuse(500, "InternalError"), "throttle": s3test.Refuse(503, "SlowDown"), "limit": s3test.Refuse(429, "TooManyRequests"),
		"timeout": s3test.Refuse(400, "RequestTimeout"), "conflict": s3test.Refuse(409, "ConditionalRequestConflict"),
		"drop": s3test.Drop, "lost-reply": s3test.LoseReply, "cut": s3test.CutOff,
	} {
		all.Go(func() {
			t.Run(name, func(t *testing.T) {
				proxy := s3test.Before(t, server)
				d := openRemote(t, proxy.Disk(name, "lease=10m"))
				hook, faults := s3test.Twice(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
					if r.Method == http.MethodHead && strings.Contains("timeout conflict", name) {
						server.ServeHTTP(w, r) // its reply has no body that could carry the code
					} else {
						fault(w, r, server)
					}
				})
				proxy.SetHook(hook)
				must(t, errors.Join(d.Lock(nil), store(d, "s/f", data)))
				wantStored(t, d, "s/f", data)
				if entries, err := d.List("s"); err != nil || len(entries) != 1 || d.Usage().Total-d.Usage().Free != int64(len(data)) {
					t.Errorf("listed %v, %v, with %+v", entries, err, d.Usage())
				}
				must(t, d.Remove("s/f"))
				if _, err := os.Stat(filepath.Join(server.Dir, name, "s/f")); err == nil || !d.Writable() || d.Unfenced() || faults.Load() < 10 {
					t.Errorf("after %d faults: the object: %v; the disk: %v", faults.Load(), err, d.Fault())
				}
				proxy.SetHook(nil)
			})
		})
	}
}

func TestARequestThatHangsIsSentAgain(t *testing.T) {
	t.Parallel()
	proxy := s3test.Before(t, s3test.New(t))
	d := openRemote(t, proxy.Disk("d", "timeout=12s"))
	var first sync.Once
	proxy.SetHook(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		hang := false
		if first.Do(func() { hang = true }); hang {
			s3test.Hang(w, r, server)
		}
		server.ServeHTTP(w, r)
	})
	must(t, store(d, "f", []byte("x")))
	wantStored(t, d, "f", []byte("x"))
}

func TestLastingFaultsLoseTheDiskAndNeverLookLikeAnEmptyOne(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	var all sync.WaitGroup
	defer all.Wait()
	page := func(status int) s3test.Hook {
		return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			w.WriteHeader(status)
			fmt.Fprint(w, "<html><body>Please log in</body></html>")
		}
	}
	for want, fault := range map[string]s3test.Hook{
		"stopped answering": s3test.Hang, "SlowDown": s3test.Refuse(503, "SlowDown"), "InternalError": s3test.Refuse(500, "InternalError"),
		"not from an S3 server": page(404), "": page(200), "has no bucket pool": s3test.Refuse(404, "NoSuchBucket"),
		"denies access": s3test.Refuse(403, "AccessDenied"), "does not accept the credentials": s3test.Refuse(400, "ExpiredToken"),
		"add region=": s3test.Refuse(301, "PermanentRedirect"),
		"differ by 2h0m": func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			w.Header().Set("Date", time.Now().Add(2*time.Hour+50*time.Second).UTC().Format(http.TimeFormat))
			s3test.Refuse(403, "RequestTimeTooSkewed")(w, r, server)
		},
	} {
		all.Go(func() {
			t.Run(want, func(t *testing.T) {
				proxy := s3test.Before(t, server)
				timeout := map[string]string{"stopped answering": "timeout=3s", "SlowDown": "timeout=9s"}[want]
				// The proxy says itself that there is no lease, since a busy server may miss so short a time-out.
				proxy.SetHook(s3test.Refuse(404, "NoSuchKey"))
				d := openRemote(t, proxy.Disk("d", timeout))
				proxy.SetHook(fault)
				_, err := d.List(disks.LogDir)
				_, _, unlabelled := d.ReadLabel()
				for _, err := range []error{err, unlabelled, d.Fault()} {
					if wantNoSecret(t, err); !errors.Is(err, disks.ErrGone) || errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), want) {
						t.Errorf("got %v", err)
					}
				}
			})
		})
	}
}

func TestOneBadObjectDoesNotLoseTheDisk(t *testing.T) {
	t.Parallel()
	proxy := s3test.Before(t, s3test.New(t))
	d := leased(t, proxy.Disk("d"))
	proxy.SetHook(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		switch filepath.Base(r.URL.Path) {
		case "archived":
			s3test.Refuse(403, "InvalidObjectState")(w, r, server)
		case "full":
			s3test.Refuse(403, "QuotaExceeded")(w, r, server)
		default:
			server.ServeHTTP(w, r)
		}
	})
	_, unread := d.ReadAt("archived", make([]byte, 1), 0)
	if wantNoSecret(t, unread); unread == nil || errors.Is(unread, fs.ErrNotExist) || !d.Writable() {
		t.Errorf("reading gave %v, and the disk %v", unread, d.Fault())
	}
	w, err := d.Create("full")
	must(t, err)
	if err := errors.Join(w.Write([]byte("x")), w.Sync(), w.Close()); !errors.Is(err, syscall.ENOSPC) || !d.Writable() {
		t.Errorf("writing gave %v, and the disk %v", err, d.Fault())
	}
}

func TestAStoreRefusesBytesThatChangedOnTheWay(t *testing.T) {
	t.Parallel()
	proxy := s3test.Before(t, s3test.New(t))
	d := openRemote(t, proxy.Disk("d"))
	hook, faults := s3test.Twice(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method == http.MethodPut {
			r.Body = http.MaxBytesReader(w, readCloser{strings.NewReader("rotten")}, 6)
		}
		server.ServeHTTP(w, r)
	})
	proxy.SetHook(hook)
	must(t, store(d, "f", []byte("proper")))
	if faults.Load() != 2 {
		t.Errorf("%d puts were changed", faults.Load())
	}
	wantStored(t, d, "f", []byte("proper"))
}

type readCloser struct{ *strings.Reader }

func (readCloser) Close() error { return nil }

func TestLongListingsAndTheCountOfBytes(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	const objects = 2345
	dir := filepath.Join(server.Dir, "d", "s")
	must(t, os.MkdirAll(dir, 0o700))
	for i := range objects {
		must(t, os.WriteFile(filepath.Join(dir, fmt.Sprintf("%04d a+b", i)), []byte("abc"), 0o600))
	}
	d := leased(t, server.Disk("d"))
	entries, err := d.List("s")
	if err != nil || len(entries) != objects || entries[objects-1] != (disks.Entry{Name: "2344 a+b", Size: 3}) {
		t.Fatalf("%d entries, %v", len(entries), err)
	}
	used := func(d *disks.Disk) int64 { u := d.Usage(); return u.Total - u.Free }
	for deadline := time.Now().Add(time.Minute); used(d) != 3*objects; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%d bytes were counted", used(d))
		}
	}
	must(t, errors.Join(store(d, "f", make([]byte, 100)), d.Remove("s/0000 a+b")))
	d.Close()
	if got := used(openRemote(t, server.Disk("d"))); got != 3*objects+97 {
		t.Errorf("the next mount starts from %d bytes", got)
	}
}

func TestTiersGetTheirStorageClasses(t *testing.T) {
	t.Parallel()
	proxy := s3test.Before(t, s3test.New(t))
	d := openRemote(t, proxy.Disk("d", "class=STANDARD_IA", "delta-class=ONEZONE_IA"))
	classes := make(chan string, 1)
	proxy.SetHook(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method == http.MethodPut {
			classes <- r.Header.Get("X-Amz-Storage-Class")
		}
		server.ServeHTTP(w, r)
	})
	for tier, want := range map[disks.Tier]string{"": "", "key": "STANDARD_IA", "delta": "ONEZONE_IA"} {
		must(t, tier.Replace(d, "f", func(w disks.Writer) error { return w.Write([]byte("x")) }))
		if got := <-classes; got != want {
			t.Errorf("tier %q has class %q", tier, got)
		}
	}
}

func TestALogTakesFewObjectsAndSurvivesTheLossOfOne(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	d := leased(t, server.Disk("d"))
	const name = disks.LogDir + "/f"
	frame := bytes.Repeat([]byte{7}, 4<<10)
	must(t, d.Write(name, func(w disks.Writer) (err error) {
		for range 20 {
			err = errors.Join(err, w.Write(frame), w.Sync())
		}
		return err
	}))
	pieces, _ := filepath.Glob(filepath.Join(server.Dir, "d", name+".*")) // the pattern is valid
	if len(pieces) != 3 || filepath.Base(pieces[1]) != "f.000000008000-000000010000" {
		t.Fatalf("the pieces are %q", pieces)
	}
	must(t, os.Remove(pieces[1]))
	want := bytes.Repeat(frame, 20)
	clear(want[32<<10 : 64<<10])
	wantStored(t, d, name, want)
}

func TestPlacementPutsParityOnRemoteDisksAndSpreadsOverDomains(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	all := []*disks.Disk{openRemote(t, server.Disk("a")), openRemote(t, server.Disk("b"))}
	for i := range 4 {
		b, err := media["fake"](t).opener("/d", false)
		must(t, err)
		all = append(all, disks.New(fmt.Sprint("/d", i), b, disks.DefaultDeadline))
		all[len(all)-1].SetDomain([]string{"shelf", "shelf", "shelf", "drawer"}[i])
	}
	if all[0].Domain() != server.Host || all[0].Delay() <= all[2].Delay() {
		t.Errorf("domain %q, with a delay of %v against a local %v", all[0].Domain(), all[0].Delay(), all[2].Delay())
	}
	for turn := range uint64(12) {
		for n, want := range map[int]string{3: "1 1 1", 5: "2 1 2", 6: "3 1 2"} {
			chosen, in := placement.Choose(placement.Survey(all), n, turn), map[string]int{}
			for _, c := range chosen {
				in[c.Domain]++
			}
			if got := fmt.Sprint(in["shelf"], in["drawer"], in[server.Host]); got != want || !chosen[n-1].Disk.Remote() || chosen[1].Disk.Remote() {
				t.Errorf("%d shards go to the domains as %s: %+v", n, got, chosen)
			}
		}
	}
}
