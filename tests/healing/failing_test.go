package healing

import (
	"fmt"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/repair"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
	"github.com/apprfs/apprfs/internal/testkit/pooltest"
)

// A disk goes wrong at its nth call, wherever in the writing and reading that falls.
func TestFailingDiskCostsProgramsNothing(t *testing.T) {
	pooltest.Long(t)
	for fault, state := range map[string]control.DiskState{
		"vanishes": control.Missing, "errors": control.Failing, "read-only": control.Failing,
	} {
		for _, nth := range []int32{1, 2, 3, 5, 8, 13, 21} {
			t.Run(fmt.Sprint(fault, nth), func(t *testing.T) {
				w := newWard(t, 6).fill(1 << 20)
				var calls atomic.Int32
				putBack := func() {}
				w.Rack.SetHook(func(c fakedisk.Call) error {
					if c.Disk != "/d2" {
						return nil
					}
					switch n := calls.Add(1); {
					case n == nth && fault == "vanishes":
						putBack = w.Rack.Pull("/d2")
					case n >= nth && fault == "errors":
						return syscall.EIO
					case n >= nth && fault == "read-only" && c.Op.Changes():
						return syscall.EROFS
					}
					return nil
				})
				for range 3 {
					w.wantAllExact()
					w.fill(2 << 20)
				}
				w.wantAllExact()
				w.Pool.DB.Drain()
				if got := w.disk("/d2"); got.State != state || got.Problem == "" || w.events("disk-failed", "/d2") == 0 {
					t.Fatalf("%+v, after %d events", got, w.events("disk-failed", ""))
				}
				w.Rack.SetHook(nil)
				putBack()
				w.Settle()
				w.wantWhole()
			})
		}
	}
}

// hang makes every call on a disk wait until the function returned is called, and counts them.
func (w *ward) hang(disk string) (stuck *atomic.Int32, release func()) {
	stuck = new(atomic.Int32)
	released := make(chan struct{})
	w.Rack.SetHook(func(c fakedisk.Call) error {
		if c.Disk == disk {
			stuck.Add(1)
			<-released
		}
		return nil
	})
	return stuck, func() { close(released) }
}

func TestHungDiskHoldsUpNeitherReadsNorStatus(t *testing.T) {
	w := newWard(t, 6)
	w.Options.Deadline = time.Hour
	w.fill(3 << 20).Pool.DB.Drain()
	stuck, release := w.hang("/d2")
	defer release()
	w.wantAllExact()
	if w.status(); stuck.Load() == 0 {
		t.Error("nothing was read from the disk")
	}
}

func TestHungDiskIsGivenUpAndTakenBack(t *testing.T) {
	pooltest.Long(t)
	for _, then := range []string{"returns", "unmount"} {
		t.Run(then, func(t *testing.T) {
			t.Parallel()
			w := newWard(t, 6).unattended()
			w.Options.Deadline = 4 * time.Second
			w.fill(1 << 20)
			_, release := w.hang("/d2")
			w.fill(2 << 20).wantAllExact()
			w.until("the disk is missing", func() bool { return w.disk("/d2").State == control.Missing })
			if then == "unmount" {
				w.Close()
				release()
				w.Open()
			} else {
				release()
			}
			w.until("the pool is healthy", func() bool { return w.status().State == control.Healthy })
			w.Settle()
			w.wantWhole()
		})
	}
}

func TestPoolMountsWithAHungDisk(t *testing.T) {
	pooltest.Long(t)
	t.Parallel()
	w := newWard(t, 6).fill(1 << 20)
	w.Close()
	stuck, release := w.hang("/d2")
	defer release()
	w.Options.Deadline = 4 * time.Second
	w.fill(1 << 20).wantAllExact()
	// Each look at it would cost a thread for good.
	w.Settle()
	if w.Settle(); stuck.Load() > 2 || w.disk("/d2").State != control.Missing || w.events("disk-failed", "/d2") != 1 {
		t.Errorf("%d calls hang on %+v", stuck.Load(), w.disk("/d2"))
	}
}

// simulate runs a pool that looks after itself, on a clock that jumps ahead whenever everything waits.
func simulate(t *testing.T, count int, fn func(*testing.T, *ward)) {
	synctest.Test(t, func(t *testing.T) { fn(t, newWard(t, count).unattended()) })
}

func TestProtectionReturnsAfterTheRepairDelay(t *testing.T) {
	simulate(t, 8, func(t *testing.T, w *ward) {
		w.fill(4 << 20)
		time.Sleep(2 * time.Minute)
		w.Rack.Pull("/d3")
		w.status()
		calls := w.record()
		if time.Sleep(repair.DefaultDelay - 10*time.Second); shardBytes(calls(), fakedisk.Write) > 0 || w.weakest() != 2 {
			t.Fatal("repair began before its delay was over")
		}
		if time.Sleep(20 * time.Second); w.weakest() != 3 || w.events("repair-finished", "") != 1 || w.status().Files.Degraded > 0 {
			t.Fatalf("after the delay: %+v", w.status())
		}
		for _, path := range []string{"/d1", "/d2", "/d8"} {
			w.Rack.Pull(path)
		}
		w.wantAllExact()
	})
}

func TestEmptyDiskIsRebuiltAtOnce(t *testing.T) {
	simulate(t, 6, func(t *testing.T, w *ward) {
		w.fill(4 << 20)
		w.Rack.Insert("/d3", wardDisk)
		time.Sleep(70 * time.Second) // nothing uses the pool, so the daemon must notice by itself
		if w.events("repair-finished", "") != 1 {
			t.Errorf("%+v", w.status())
		}
		w.wantWhole()
	})
}

func TestIdlePoolIsSilent(t *testing.T) {
	simulate(t, 6, func(t *testing.T, w *ward) {
		w.fill(4 << 20)
		w.Remove("dir/f0")
		w.wantAllExactBut("dir/f0")
		time.Sleep(5 * time.Minute)
		calls := w.record()
		for range 12 {
			time.Sleep(5 * time.Minute)
			w.Must(w.Pool.ReadDir(w.Ino("dir"), 0, true, func(meta.Entry, *meta.Inode) bool { return true }))
			w.Pool.Ledger.Space()
			w.Info("dir/f2")
			w.status()
		}
		if made := calls(); len(made) > 0 {
			t.Errorf("an idle hour made %d calls, first %+v", len(made), made[0])
		}
		if w.wantAllExact(); len(calls()) == 0 {
			t.Error("reads are not counted either")
		}
	})
}

func (w *ward) wantAllExactBut(deleted string) {
	delete(w.files, deleted)
	w.wantAllExact()
}

func TestStaleDiskIsCaughtUp(t *testing.T) {
	for _, mounted := range []bool{true, false} {
		w := newWard(t, 4).fill(2 << 20)
		putBack := w.Rack.Pull("/d1")
		w.Remove("dir/f0")
		w.Must(w.Pool.Commits.Reclaim())
		w.put("new", pooltest.Noise(99, 1<<20))
		w.wantAllExactBut("dir/f0")
		if w.Must(w.Pool.Commit()); !mounted {
			w.Close()
		}
		if putBack(); !mounted {
			w.Open()
		}
		w.Settle()
		w.wantWhole()
		w.Close()
		// It must now know the whole pool, and with one other disk hold it.
		w.Options.Paths = []string{"/d1", "/d4"}
		w.Open().WantExact("new", w.files["new"])
	}
}

func TestReplacedDiskReturnsToMakeFilesExact(t *testing.T) {
	w := newWard(t, 4).fill(2 << 20)
	w.Close()
	var old []func()
	for _, path := range []string{"/d1", "/d2", "/d3"} {
		old = append(old, w.Rack.Pull(path))
		w.Rack.Insert(path, wardDisk)
	}
	w.Options.Force = true
	w.Open().Settle()
	if s := w.status(); s.State != control.Damaged || s.Files.Lost == 0 {
		t.Fatalf("%+v", s)
	}
	w.Close()
	old[0]()
	w.Open().Settle()
	w.wantWhole()
}

func TestSlowDiskIsNotGivenUp(t *testing.T) {
	w := newWard(t, 4).fill(1 << 20)
	var woken atomic.Bool
	w.Rack.SetHook(func(c fakedisk.Call) error {
		if c.Disk == "/d1" && !woken.Swap(true) {
			time.Sleep(2 * disks.Patience)
		}
		return nil
	})
	w.fill(1 << 20).Settle()
	if w.wantWhole(); w.events("disk-failed", "") > 0 {
		t.Error("a disk that had to spin up was reported as failed")
	}
}
