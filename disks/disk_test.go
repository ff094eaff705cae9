package disks_test

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/placement"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

var label = disks.Label{Format: disks.Format, Pool: disks.PoolID(strings.Repeat("ab", 16)), Disk: 7}

func insert(t *testing.T, rack *fakedisk.Rack, path string) *disks.Disk {
	rack.Insert(path, capacity)
	return reopen(t, rack, path)
}

func reopen(t *testing.T, rack *fakedisk.Rack, path string) *disks.Disk {
	d, err := disks.Open(rack.Open, path, false, disks.DefaultDeadline)
	must(t, err)
	return d
}

func text(s string) func(disks.Writer) error {
	return func(w disks.Writer) error { return w.Write([]byte(s)) }
}

func TestSpinUpIsWaitedFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rack := fakedisk.New()
		d := insert(t, rack, "/d")
		rack.SetHook(func(fakedisk.Call) error { time.Sleep(25 * time.Second); return nil })
		if err := d.Write("f", text("x")); err != nil || !d.Writable() {
			t.Fatalf("a disk that takes 25 s: %v", err)
		}
	})
}

func TestHungDiskHoldsFewCallsAndNoOtherDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rack := fakedisk.New()
		hung, other := insert(t, rack, "/hung"), insert(t, rack, "/other")
		var stuck, told atomic.Int32
		release := make(chan struct{})
		defer close(release)
		hung.OnChange(func() { told.Add(1) })
		rack.SetHook(func(c fakedisk.Call) error {
			if c.Disk == "/hung" {
				stuck.Add(1)
				<-release
			}
			return nil
		})
		var wg sync.WaitGroup
		began := time.Now()
		for range 100 {
			wg.Go(func() {
				if _, err := hung.ReadAt("f", make([]byte, 1), 0); !errors.Is(err, disks.ErrGone) || errors.Is(err, fs.ErrNotExist) {
					t.Errorf("a read that hangs: %v", err)
				}
			})
		}
		time.Sleep(time.Second)
		must(t, other.Write("f", text("x")))
		if hung.Usage(); !hung.Stalled() || time.Since(began) != time.Second {
			t.Errorf("stalled: %v, after %v", hung.Stalled(), time.Since(began))
		}
		wg.Wait()
		// One more than the queue holds, to tell a hung disk from a bad sector.
		if time.Since(began) != disks.DefaultDeadline || stuck.Load() != 9 || told.Load() != 1 || hung.Readable() {
			t.Errorf("after %v: %d calls stuck, told %d times, readable: %v", time.Since(began), stuck.Load(), told.Load(), hung.Readable())
		}
	})
}

func TestFailedWritesStopWritingUnlessTheDiskIsFull(t *testing.T) {
	for errno, writable := range map[syscall.Errno]bool{syscall.EIO: false, syscall.EROFS: false, syscall.ENOSPC: true} {
		rack := fakedisk.New()
		d := insert(t, rack, "/d")
		must(t, d.WriteLabel(label))
		rack.SetHook(func(c fakedisk.Call) error { return map[fakedisk.Op]error{fakedisk.Write: errno}[c.Op] })
		if err := d.Write("f", text("x")); !errors.Is(err, errno) || d.Writable() != writable || d.Revive() != writable {
			t.Errorf("%v: error %v, writable: %v", errno, err, d.Writable())
		}
		if got, _, err := d.ReadLabel(); err != nil || got.Disk != label.Disk {
			t.Errorf("%v: it is no longer read from: %v", errno, err)
		}
		if rack.SetHook(nil); !d.Revive() {
			t.Errorf("%v: it does not revive", errno)
		}
	}
}

func TestWornDiskStaysFailed(t *testing.T) {
	d := insert(t, fakedisk.New(), "/d")
	for d.Writable() {
		d.Blame()
	}
	if d.Errors() != 1000 || d.Revive() || !d.Readable() {
		t.Errorf("after %d errors: writable %v, readable %v", d.Errors(), d.Writable(), d.Readable())
	}
}

func TestLabelOutlivesEitherCopy(t *testing.T) {
	rack := fakedisk.New()
	d := insert(t, rack, "/d")
	for _, name := range []string{"apprfs.label", "apprfs.label.copy"} {
		must(t, d.WriteLabel(label))
		for off := range rack.Files("/d")[name] {
			rack.Flip("/d", name, off)
			if got, sound, err := d.ReadLabel(); err != nil || sound || got.Pool != label.Pool || got.Disk != label.Disk {
				t.Fatalf("%s damaged at %d: %+v, sound %v, %v", name, off, got, sound, err)
			}
			rack.Flip("/d", name, off)
		}
	}
	rack.Flip("/d", "apprfs.label", 3)
	rack.Flip("/d", "apprfs.label.copy", 3)
	if _, _, err := d.ReadLabel(); !errors.Is(err, disks.ErrBadLabel) {
		t.Errorf("both damaged: %v", err)
	}
}

func TestWhatCountsAsEmpty(t *testing.T) {
	for name, want := range map[string]error{
		"lost+found/x": disks.ErrEmpty, "apprfs.label.new": disks.ErrEmpty,
		".hidden": disks.ErrOtherData, "shards/x": disks.ErrOtherData, "apprfs.label": disks.ErrBadLabel,
	} {
		d := insert(t, fakedisk.New(), "/d")
		must(t, d.Write(name, text("x")))
		if _, _, err := d.ReadLabel(); !errors.Is(err, want) {
			t.Errorf("with %s: %v, want %v", name, err, want)
		}
	}
}

func TestNewerLabelIsRefused(t *testing.T) {
	format, feature := label, label
	format.Format, feature.Features = disks.Format+1, []string{"x"}
	for _, l := range []disks.Label{format, feature} {
		d := insert(t, fakedisk.New(), "/d")
		must(t, d.WriteLabel(l))
		if _, _, err := d.ReadLabel(); !errors.Is(err, disks.ErrNewerFormat) {
			t.Errorf("%+v: %v", l, err)
		}
	}
}

func TestPowerCutWhileLabellingLeavesEmptyOrLabelled(t *testing.T) {
	rack, rng := fakedisk.New(), rand.New(rand.NewPCG(1, 1))
	d := insert(t, rack, "/d")
	var cuts []*fakedisk.Rack
	rack.SetHook(func(fakedisk.Call) error {
		for range 10 {
			cuts = append(cuts, rack.Cut(rng))
		}
		return nil
	})
	must(t, d.WriteLabel(label))
	for i, cut := range cuts {
		if _, _, err := reopen(t, cut, "/d").ReadLabel(); err != nil && !errors.Is(err, disks.ErrEmpty) {
			t.Fatalf("cut %d: %v", i, err)
		}
	}
}

func TestCheckApart(t *testing.T) {
	dir := t.TempDir()
	alias := filepath.Join(t.TempDir(), "alias")
	must(t, os.Symlink(dir, alias))
	for want, paths := range map[string][]string{
		"given twice": {"/a", "/b", "/a"}, "/a/b is inside": {"/a/b", "/a"}, "/a/c is inside": {"/a", "/a/c"}, "same directory": {dir, alias},
	} {
		if err := disks.CheckApart(paths); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", paths, err)
		}
	}
	must(t, disks.CheckApart([]string{"/a", "/ab", dir}))
}

func TestBare(t *testing.T) {
	for _, c := range []struct {
		now, was string
		bare     bool
	}{
		{"/", "/srv/d", true}, {"/srv", "/srv/d", true}, {"/srv/d", "/srv/d", false}, {"/", "/", false},
		{"/srv/d", "/", false}, {"/srv/d", "/srv/d2", false}, {"/", "", false}, {"", "/srv/d", false},
	} {
		if got := (disks.Place{Mount: c.now}).Bare(disks.Place{Mount: c.was}); got != c.bare {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestChooseWeighsLoadThriceAndGivesParityToTheBusy(t *testing.T) {
	candidate := func(name string, used int64, load float64) placement.Candidate {
		return placement.Candidate{Disk: &disks.Disk{Path: name}, Usage: disks.Usage{Total: 100, Free: 100 - used}, Load: load}
	}
	all := []placement.Candidate{candidate("busy", 0, 0.5), candidate("full", 90, 0), candidate("light", 0, 0.25), candidate("idle", 10, 0)}
	for n, want := range map[int][]string{1: {"idle"}, 2: {"idle", "light"}, 3: {"full", "idle", "light"}, 5: {"full", "idle", "light", "busy"}} {
		var got []string
		for _, c := range placement.Choose(all, n, 0) {
			got = append(got, c.Disk.Path)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%d of them: %v, want %v", n, got, want)
		}
	}
}

func TestLoadIsLearntFromLatencyAndForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rack := fakedisk.New()
		all := []*disks.Disk{insert(t, rack, "/idle"), insert(t, rack, "/busy")}
		rack.SetHook(func(c fakedisk.Call) error {
			time.Sleep(map[string]time.Duration{"/idle": 10 * time.Millisecond, "/busy": 40 * time.Millisecond}[c.Disk])
			return nil
		})
		for _, d := range all {
			must(t, d.Write("f", text(strings.Repeat("x", 1<<20))))
		}
		if got := placement.Survey(all); got[0].Load != 0 || got[1].Load != 0.75 || all[0].Delay() >= all[1].Delay() {
			t.Errorf("loads %v and %v", got[0].Load, got[1].Load)
		}
		if time.Sleep(time.Minute); placement.Survey(all)[1].Load != 0 {
			t.Error("a disk that was slow once is avoided for ever")
		}
	})
}

func TestWriteAndSyncIsDurableAndShowsInTheUsage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // time stands still, so no figure grows old by itself
		rack := fakedisk.New()
		d := insert(t, rack, "/d")
		w, err := d.Create("log")
		must(t, err)
		frame, before := slices.Repeat([]byte{7}, 2*disks.Alignment), d.Usage().Free
		must(t, disks.WriteAndSync(w, frame))
		if taken := before - d.Usage().Free; taken < int64(len(frame)) {
			t.Errorf("a frame of %d bytes has taken %d", len(frame), taken)
		}
		for seed := range uint64(10) {
			if kept := rack.Cut(rand.New(rand.NewPCG(seed, 0))).Files("/d")["log"]; int(kept) != len(frame) {
				t.Errorf("a power cut leaves %d of its %d bytes", kept, len(frame))
			}
		}
		rack.SetHook(func(c fakedisk.Call) error {
			if c.Op == fakedisk.Sync {
				return syscall.EIO
			}
			return nil
		})
		if err := disks.WriteAndSync(w, frame); !errors.Is(err, syscall.EIO) || d.Writable() {
			t.Errorf("a sync that fails gives %v, and the disk is writable: %v", err, d.Writable())
		}
	})
}
