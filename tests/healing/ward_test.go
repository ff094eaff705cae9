// Package healing tests a pool in process, on fake disks that fail, hang, rot and lose power.
package healing

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sirupsen/logrus/hooks/test"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
	"github.com/apprfs/apprfs/internal/testkit/pooltest"
)

const wardDisk = 16 << 20 // which makes shards of four blocks at most

// ward is a pool under treatment: it knows what its files should hold, and what has been logged.
type ward struct {
	*pooltest.Rig
	files  map[string][]byte
	logged *test.Hook
}

// newWard returns a pool that is yet to be opened.
func newWard(t *testing.T, disks int) *ward {
	w := &ward{Rig: pooltest.New(t, disks, wardDisk), files: map[string][]byte{}}
	log := pooltest.Quiet()
	w.Options.Log, w.logged = log, test.NewLocal(log)
	return w
}

// unattended makes the pool do its background work by itself from the next Open.
func (w *ward) unattended() *ward {
	w.Options.Manual, w.JobOptions.Manual = false, false
	return w
}

// fill opens the pool if need be, and commits some more files of mixed sizes.
func (w *ward) fill(bytes int) *ward {
	w.T.Helper()
	if w.Pool == nil {
		w.Open()
	}
	for _, size := range []int{bytes / 2, 100, bytes / 4, 70_000, bytes / 4} {
		w.put(fmt.Sprint("dir/f", len(w.files)), pooltest.Noise(uint64(len(w.files)), size))
	}
	w.Must(w.Pool.Commit())
	return w
}

func (w *ward) put(name string, data []byte) {
	w.T.Helper()
	w.files[name] = data
	w.Write(name, data)
}

func (w *ward) wantAllExact() {
	w.T.Helper()
	w.Pool.Store.Trim()
	for name, data := range w.files {
		w.WantExact(name, data)
	}
}

// status waits until the counts of files are up to date, as on a busy machine they may not be at once.
func (w *ward) status() control.Status {
	w.T.Helper()
	w.Pool.Members.Check()
	w.until("the files are counted", func() bool {
		census, err := w.Jobs.Census.Counts()
		w.Must(err)
		return !census.Stale
	})
	return w.statusNow()
}

func (w *ward) statusNow() control.Status {
	w.T.Helper()
	s, err := control.StatusOf(w.Pool, w.Jobs)
	w.Must(err)
	return s
}

func (w *ward) disk(path string) control.Disk {
	w.T.Helper()
	all := w.status().Disks
	at := slices.IndexFunc(all, func(d control.Disk) bool { return d.Path == path })
	if at < 0 {
		w.T.Fatalf("%s is not among %+v", path, all)
	}
	return all[at]
}

func (w *ward) stripes() (all []meta.Stripe) {
	w.Must(w.Pool.DB.View(func(tx *meta.Tx) error { all = tx.Stripes(0, -1); return nil }))
	return all
}

// weakest returns how many more disks every stripe survives.
func (w *ward) weakest() int {
	least := 99
	for _, s := range w.stripes() {
		least = min(least, w.Pool.Store.Health(s.Record).Margin())
	}
	return least
}

// shard returns the disk and the file of a shard.
func (w *ward) shard(s meta.Stripe, i int) (disk, name string) {
	for _, m := range w.Pool.Members.All() {
		if m.ID == s.Disks[i] {
			disk = m.Path
		}
	}
	return disk, s.Shard(i).Path()
}

func (w *ward) flip(s meta.Stripe, shard, block int) (disk string) {
	disk, name := w.shard(s, shard)
	w.Rack.Flip(disk, name, 4096+int64(block)<<16+5)
	return disk
}

// wantWhole checks, by reading everything, that the pool is healthy and that its disks hold no stray shard.
func (w *ward) wantWhole() {
	w.T.Helper()
	report, err := w.Jobs.Scrub(context.Background())
	w.Must(err)
	w.Must(w.Pool.Commits.Reclaim())
	s := w.status()
	var stored int64
	for _, d := range s.Disks {
		for name, size := range w.Rack.Files(d.Path) {
			if strings.HasPrefix(name, stripe.Dir) {
				stored += size
			}
		}
	}
	if s.State != control.Healthy || report.Damaged > 0 || report.Metadata > 0 || stored != report.Bytes {
		w.T.Fatalf("the disks hold %d bytes of shards\nscrub: %+v\nstatus: %+v", stored, report, s)
	}
	w.wantAllExact()
}

// events counts the log entries of one event; about one disk, unless that is "".
func (w *ward) events(event, disk string) (n int) {
	for _, e := range w.logged.AllEntries() {
		if e.Data["event"] == event && (disk == "" || e.Data["disk"] == disk) {
			n++
		}
	}
	return n
}

func (w *ward) until(what string, ok func() bool) {
	w.T.Helper()
	for deadline := time.Now().Add(3 * time.Minute); !ok(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			w.T.Fatalf("gave up waiting until %s: %+v", what, w.statusNow())
		}
	}
}

// record returns a function that gives the calls on the disks since it was last used.
func (w *ward) record() func() []fakedisk.Call {
	var mu sync.Mutex
	var calls []fakedisk.Call
	w.Rack.SetHook(func(c fakedisk.Call) error {
		mu.Lock()
		defer mu.Unlock()
		calls = append(calls, c)
		return nil
	})
	return func() (taken []fakedisk.Call) {
		mu.Lock()
		defer mu.Unlock()
		taken, calls = calls, nil
		return taken
	}
}

func onShard(c fakedisk.Call, op fakedisk.Op) bool {
	return c.Op == op && strings.HasPrefix(c.Name, stripe.Dir)
}

func shardBytes(calls []fakedisk.Call, op fakedisk.Op) (total int64) {
	for _, c := range calls {
		if onShard(c, op) {
			total += int64(c.Bytes)
		}
	}
	return total
}

func (w *ward) wantRefusal(err error, cause string) {
	w.T.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) {
		w.T.Fatalf("want an error with %q, got: %v", cause, err)
	}
}
