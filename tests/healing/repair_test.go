package healing

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/schedule"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
	"github.com/apprfs/apprfs/internal/testkit/pooltest"
)

// swapIn puts an empty disk in the place of one, and has the pool take it on.
func (w *ward) swapIn(path string) {
	old := w.Pool.Members.Active()
	w.Rack.Insert(path, wardDisk)
	w.Pool.Store.Trim()
	w.until("the new disk is taken on", func() bool {
		w.Pool.Members.Check()
		w.Pool.Members.Recover(false)
		// Its state will not do: a repair that is under way may have rebuilt it already.
		return !slices.EqualFunc(old, w.Pool.Members.Active(), func(before, now members.Status) bool {
			return now.Path != path || now.Disk == before.Disk || !now.Disk.Writable()
		})
	})
}

func (w *ward) finishChange() { w.T.Helper(); w.Must(w.Jobs.Repair.FinishChange(context.Background())) }

// Which disk gets which shard depends on the order in which stripes are written, so each disk dies in turn.
func TestRepairReadsOnlyLiveData(t *testing.T) {
	// One file of each stripe stays, within one of its four rows of blocks. That row is all that may be read, of the
	// five disks that are left. To rebuild the stripe would take twelve blocks.
	const stripes, filesEach, size = 4, 40, 20_000
	const most = stripes * 5 << 16
	for disk := range 6 {
		w := newWard(t, 6).fill(0)
		for i := range stripes * filesEach {
			w.put(fmt.Sprint(i), pooltest.Noise(uint64(i), size))
		}
		w.Must(w.Pool.Commit())
		for i := range stripes * filesEach {
			if i%filesEach != 0 {
				w.Remove(fmt.Sprint(i))
				delete(w.files, fmt.Sprint(i))
			}
		}
		w.swapIn(w.Options.Paths[disk])
		calls := w.record()
		w.finishChange()
		if read := shardBytes(calls(), fakedisk.Read); read > most || w.weakest() != 3 {
			t.Errorf("without disk %d, read %d bytes for %d that are live, to a margin of %d", disk+1, read, stripes*size, w.weakest())
		}
		w.wantWhole()
	}
}

func TestRepairTakesTheNearestToLossFirst(t *testing.T) {
	w := newWard(t, 6).fill(2 << 20)
	// Stripes written while a disk is away do not have it, so it is those in the middle that lose least.
	putBack := w.Rack.Pull("/d1")
	w.fill(2 << 20)
	putBack()
	w.Pool.Members.Recover(false)
	w.fill(2 << 20)
	w.swapIn("/d1")
	w.swapIn("/d2")
	margins := map[stripe.ID]int{}
	for _, s := range w.stripes() {
		margins[s.ID] = w.Pool.Store.Health(s.Record).Margin()
	}
	calls := w.record()
	w.finishChange()
	var order []int
	for _, c := range calls() {
		if shard, ok := stripe.ParsePath(c.Name[:max(0, len(c.Name)-len(".new"))]); ok && c.Op == fakedisk.Create {
			order = append(order, margins[shard.ID])
		}
	}
	if !slices.IsSorted(order) || len(slices.Compact(slices.Clone(order))) != 2 {
		t.Errorf("margins in the order of repair: %v", order)
	}
	w.wantWhole()
}

func TestRepairShowsProgressAndResumes(t *testing.T) {
	w := newWard(t, 6)
	w.Options.Memory = 4 << 20 // for many small stripes
	for _, path := range w.Options.Paths {
		w.Rack.Resize(path, 64<<20)
	}
	// More of them than are repaired at once.
	w.fill((2*stripe.RebuildBatch + 32) * 3 * stripe.Payload)
	total := len(w.stripes())
	w.swapIn("/d1")
	w.Rack.Resize("/d1", 64<<20)
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	var shown atomic.Pointer[schedule.Work]
	w.Rack.SetHook(func(c fakedisk.Call) error {
		if work := w.Jobs.Progress.Work(); onShard(c, fakedisk.Create) && work[0].Done > 0 {
			shown.Store(&work[0])
			stop()
			return syscall.ENOSPC // or those that are under way might be all the rest
		}
		return nil
	})
	if err := w.Jobs.Repair.FinishChange(ctx); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	if work := shown.Load(); work.Task != "repair" || work.Done >= work.Total || work.Total < 19<<20 || work.SecondsLeft == 0 {
		t.Errorf("shown: %+v", work)
	}
	calls := w.record()
	w.Reopen()
	left := 0
	for _, s := range w.stripes() {
		left += 3 - w.Pool.Store.Health(s.Record).Margin()
	}
	if w.disk("/d1").State != control.Rebuilding || left == 0 || left == total {
		t.Fatalf("%d of %d stripes are left for %+v", left, total, w.disk("/d1"))
	}
	w.finishChange()
	if made := slices.DeleteFunc(calls(), func(c fakedisk.Call) bool { return !onShard(c, fakedisk.Create) }); len(made) != left {
		t.Errorf("%d shards were written for the %d that were left", len(made), left)
	}
	w.wantWhole()
}

func TestRepairGivesWayToPrograms(t *testing.T) {
	took := map[bool]time.Duration{} // in simulated time
	for _, busy := range []bool{false, true} {
		simulate(t, 6, func(t *testing.T, w *ward) {
			w.fill(2 << 20)
			time.Sleep(2 * time.Minute)
			w.Rack.SetHook(func(c fakedisk.Call) error {
				if onShard(c, fakedisk.Rename) {
					time.Sleep(300 * time.Millisecond)
				}
				return nil
			})
			w.Rack.Insert("/d1", wardDisk)
			w.Pool.Members.Check()
			w.Pool.Members.Recover(false)
			began, ino := time.Now(), w.Ino("dir/f0")
			w.until("the repair has finished", func() bool {
				if busy {
					_, err := w.Pool.ReadAt(ino, make([]byte, 1), 0)
					w.Must(err)
				}
				return w.events("repair-finished", "") > 0
			})
			took[busy] = time.Since(began)
		})
	}
	if took[true] < 2*took[false] {
		t.Errorf("repair took %v beside a reader, and %v alone", took[true], took[false])
	}
}

func TestBadBlockIsMendedOnTheSpot(t *testing.T) {
	w := newWard(t, 6).unattended().fill(2 << 20)
	w.Settle()
	disk := w.flip(w.stripes()[0], 1, 1)
	w.wantAllExact()
	w.until("it is mended", func() bool { return len(w.Pool.Store.Flawed()) == 0 })
	if w.disk(disk).Errors != 1 || w.events("corruption", disk) != 1 {
		t.Errorf("%+v, after %d events", w.disk(disk), w.events("corruption", ""))
	}
	w.wantWhole()
}

func TestScrubMendsShardsJournalsAndLabels(t *testing.T) {
	w := newWard(t, 6).fill(3 << 20)
	w.Settle()
	all := w.stripes()
	// Twice as many disks as parity, but at most three in any row.
	for shard := range 6 {
		w.flip(all[0], shard, shard%2)
	}
	w.flip(all[1], 5, 0)
	w.Rack.Delete(w.shard(all[2], 0))
	w.Rack.Flip("/d4", "apprfs.label", 20)
	for name := range w.Rack.Files("/d5") {
		if !strings.HasPrefix(name, "journal/ballast") && name[:4] == "jour" {
			w.Rack.Flip("/d5", name, 30)
		}
	}
	report, err := w.Jobs.Scrub(context.Background())
	if err != nil || report.Damaged != 8 || report.Mended != 8 || report.Metadata != 2 || w.events("scrub-finished", "") != 1 {
		t.Fatalf("%+v: %v", report, err)
	}
	w.wantWhole()
}

func TestRotBeyondParityIsRefusedRememberedAndKept(t *testing.T) {
	w := newWard(t, 4).fill(2 << 20)
	first := w.stripes()[0]
	rot := func() {
		for shard := range 3 {
			w.flip(first, shard, 1)
		}
	}
	rot()
	_, err := w.Jobs.Scrub(context.Background())
	w.Must(err)
	w.Reopen()
	if s := w.status(); s.State != control.Damaged || s.Files.Lost != 1 {
		t.Fatalf("%+v", s)
	}
	if _, err := w.Read("dir/f0"); !errors.Is(err, pool.ErrLost) {
		t.Fatalf("reading lost bytes: %v", err)
	}
	w.Settle()
	rot() // flips the bits back, as when it was a cable that failed
	w.Settle()
	w.wantWhole()
}

func TestMonthlyScrubIsPacedAndResumes(t *testing.T) {
	simulate(t, 6, func(t *testing.T, w *ward) {
		w.JobOptions.ScrubEvery = time.Hour
		due := time.Now().Add(time.Hour)
		w.fill(20 << 20)
		time.Sleep(5 * time.Minute)
		all := w.stripes()
		w.flip(all[len(all)-1], 5, 0)
		var stored int64
		for _, s := range all {
			stored += s.Stored()
		}
		calls := w.record()
		if time.Sleep(time.Until(due) - time.Second); len(calls()) > 0 {
			t.Fatal("the scrub began early")
		}
		// At 100 MiB/s, half of it.
		time.Sleep(time.Second + 200*time.Millisecond)
		w.Close()
		before := shardBytes(calls(), fakedisk.Read)
		w.Open()
		time.Sleep(time.Minute)
		after := shardBytes(calls(), fakedisk.Read)
		if before < stored/3 || before > stored*2/3 || before+after > stored+stored/20 || w.events("scrub-finished", "") != 1 {
			t.Errorf("of %d bytes, %d were read before the restart and %d after", stored, before, after)
		}
		if time.Since(w.status().LastScrub) > time.Minute || w.events("corruption", "") != 1 {
			t.Errorf("%+v", w.status())
		}
		w.wantWhole()
	})
}

func TestScrubLetsTheRepairOfADiskGoFirst(t *testing.T) {
	w := newWard(t, 6).fill(4 << 20)
	var once sync.Once
	w.Rack.SetHook(func(c fakedisk.Call) error {
		if onShard(c, fakedisk.Read) && c.Disk != "/d1" {
			once.Do(func() { w.swapIn("/d1") })
		}
		return nil
	})
	_, err := w.Jobs.Scrub(context.Background())
	w.Must(err)
	w.wantWhole()
}

// fillUp writes files of one size until the pool refuses, and returns how many bytes it took.
func (w *ward) fillUp(size int, share float64) (took int64) {
	w.T.Helper()
	data := pooltest.Noise(1, size)
	for goal := int64(share * float64(w.Pool.Ledger.Space().Total)); took < goal; took += int64(size) {
		name := fmt.Sprint("full", len(w.files))
		if err := w.TryWrite(name, data); errors.Is(err, pool.ErrFull) {
			w.Remove(name)
			break
		} else {
			w.Must(err)
		}
		w.files[name] = data
	}
	w.Must(w.Pool.Commit())
	return took
}

func TestMixedSizesFillUp(t *testing.T) {
	const unit = 16 << 20
	w := newWard(t, 6)
	for i, units := range []int64{1, 1, 2, 2, 3, 3} {
		w.Rack.Resize(w.Options.Paths[i], units*unit)
	}
	w.Options.Wish.Parity = new(2)
	w.Open()
	// No code can hold more than what is left when the two largest disks are lost.
	const most = 6 * unit
	took := w.fillUp(500_000, 2)
	if t.Logf("%.1f%% of the most possible", 100*float64(took)/most); took < most*9/10 {
		t.Error("that is under 90%")
	}
	w.Rack.Pull("/d5")
	w.Rack.Pull("/d6")
	w.wantAllExact()
}

func TestRecodingReusesTheRoomThatItFrees(t *testing.T) {
	w := newWard(t, 6).fill(0)
	w.fillUp(1<<20, 0.58) // of three disks' worth, which leaves two disks' worth nine tenths full
	w.Rack.Pull("/d6")
	if w.Settle(); w.weakest() != 3 || w.events("repair-finished", "") != 1 {
		t.Errorf("%+v", w.status())
	}
	w.wantAllExact()
}

func TestRepairWithoutRoomGoesOnWhenThereIsSome(t *testing.T) {
	pooltest.Long(t)
	w := newWard(t, 4).fill(0)
	w.fillUp(1<<20, 2)
	w.Close()
	w.Rack.Pull("/d4")
	w.JobOptions.RepairDelay = 0
	w.unattended().Open()
	if w.Settle(); w.weakest() != 1 {
		t.Fatalf("%+v", w.status())
	}
	for i := 5; len(w.files) > 12; i++ {
		w.Remove(fmt.Sprint("full", i))
		delete(w.files, fmt.Sprint("full", i))
	}
	w.Must(w.Pool.Commits.Reclaim())
	w.until("protection is back", func() bool { return w.status().Files.Degraded == 0 })
	w.wantAllExact()
}

func TestDamagedListsEachLostFileOnce(t *testing.T) {
	w := newWard(t, 4).fill(2 << 20)
	for _, s := range w.stripes() {
		for shard := range 3 {
			w.Rack.Delete(w.shard(s, shard))
		}
	}
	_, err := w.Jobs.Scrub(context.Background())
	w.Must(err)
	listed := map[string]int{}
	w.Must(w.Jobs.Census.Damaged(context.Background(), func(ino meta.Ino, _ content.State) error {
		listed[w.Pool.DB.PathOf(ino)]++
		return nil
	}))
	for name := range w.files {
		if _, err := w.Read(name); listed[name] > 1 || (listed[name] == 1) != (err != nil) || len(listed) == 0 {
			t.Errorf("%s is listed %d times, and reading it gives %v", name, listed[name], err)
		}
	}
}
