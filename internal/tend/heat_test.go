package tend_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/temperature"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
	"github.com/apprfs/apprfs/internal/testkit/pooltest"
)

const heatFileSize = 100_000

// heatRig is a pool of six disks with a clock of its own, and slices of an hour.
type heatRig struct {
	*pooltest.Rig
	clock *atomic.Int64
	files map[string][]byte
}

func newHeatRig(t *testing.T, capacity int64, opts temperature.Options) *heatRig {
	r := &heatRig{pooltest.New(t, 6, capacity), new(atomic.Int64), map[string][]byte{}}
	opts.Now = func() time.Time { return time.Unix(1_800_000_000, r.clock.Load()) }
	r.JobOptions.Heat = opts
	return r
}

func (r *heatRig) put(name string, data []byte) {
	r.T.Helper()
	r.files[name] = data
	r.Write(name, data)
}

// fill opens the pool, and gives it files 0 to 9, of which two fit the hot share.
func (r *heatRig) fill() *heatRig {
	r.Open()
	for i := range uint64(10) {
		r.put(fmt.Sprint(i), pooltest.Noise(i, heatFileSize))
	}
	r.Settle()
	return r
}

func (r *heatRig) use(name string, times int) {
	for range times {
		r.clock.Add(int64(time.Second))
		r.Pool.Uses.Open(heat.ID(r.Ino(name)), false).End()
	}
}

func (r *heatRig) pass(slices time.Duration) {
	r.T.Helper()
	r.clock.Add(int64(slices * time.Hour))
	r.Settle()
}

// wantTiers compares a file's tiers, written as in "key:3 delta:1".
func (r *heatRig) wantTiers(name string, want ...string) {
	r.T.Helper()
	var got []string
	for _, tier := range r.Info(name).Tiers {
		got = append(got, fmt.Sprintf("%s:%d", tier.Name, tier.Parity))
	}
	if !slices.Equal(got, want) {
		r.T.Fatalf("%s is stored as %q, want %q", name, got, want)
	}
}

// wantHot fails unless just these files are hot, wholly, and all are exact and settled.
func (r *heatRig) wantHot(names ...string) {
	r.T.Helper()
	for name, data := range r.files {
		info := r.Info(name)
		if want := slices.Contains(names, name); want != (info.Class == "hot") || want && len(info.Tiers) != 1 || info.Pending {
			r.T.Fatalf("only %q should be hot, but %s is %+v", names, name, info)
		}
		r.WantExact(name, data)
	}
}

// without looks at a copy of the disks that lacks some.
func (r *heatRig) without(rack *fakedisk.Rack, gone []int, look func(*pooltest.Rig)) {
	r.T.Helper()
	for _, i := range gone {
		rack.Pull(r.Options.Paths[i])
	}
	after := r.On(rack)
	after.Options.ReadOnly, after.Options.StateRoot = true, ""
	defer after.Open().Close()
	look(after)
}

// cutAtEachSync runs work, and returns the disks as a power cut before each of its syncs would have left them.
func (r *heatRig) cutAtEachSync(work func()) (racks []*fakedisk.Rack) {
	var mu sync.Mutex
	rng := rand.New(rand.NewPCG(7, 7))
	r.Rack.SetHook(func(c fakedisk.Call) error {
		mu.Lock()
		defer mu.Unlock()
		if c.Op == fakedisk.Sync || c.Op == fakedisk.Remove {
			racks = append(racks, r.Rack.Cut(rng))
		}
		return nil
	})
	work()
	r.Rack.SetHook(nil)
	mu.Lock()
	defer mu.Unlock()
	return slices.Clone(racks)
}

func TestHeatFollowsUse(t *testing.T) {
	for _, opts := range []temperature.Options{{}, {Policy: heat.Volume, Threshold: heatFileSize, Files: 2}} {
		r := newHeatRig(t, 1<<30, opts).fill()
		r.use("1", 16)
		r.use("2", 12)
		r.use("3", 8)
		r.Settle()
		r.wantHot() // the slice has not ended
		r.pass(1)
		r.wantHot("1", "2")
		r.wantTiers("1", "hot:3")
		if info := r.Info("1"); info.Heat != 8 || info.StoredBytes != 4*heatFileSize {
			t.Fatalf("the hottest file is %+v", info)
		}
		r.use("3", 40)
		r.pass(1)
		r.wantHot("1", "3")
		if _, moves := r.Jobs.Temperature.Report(); len(moves) != 2 || moves[1].HeatedBytes != heatFileSize || moves[1].CooledFiles != 1 {
			t.Fatalf("the moves are %+v", moves)
		}
		_, err := r.Pool.WriteAt(r.Ino("3"), r.files["0"][:70_000], 10, 0)
		r.Must(err)
		copy(r.files["3"][10:], r.files["0"][:70_000])
		r.put("big", pooltest.Noise(99, 300_000)) // too much to ride in the journal
		r.Settle()
		r.wantHot("1", "3")
		r.pass(8)
		r.wantHot()
	}
}

func TestOnePassHeatsNothingAndWritesNothing(t *testing.T) {
	r := newHeatRig(t, 1<<30, temperature.Options{})
	r.Options.StateRoot = t.TempDir()
	r.fill().Reopen()
	r.Settle()
	r.Rack.SetHook(func(c fakedisk.Call) error {
		if c.Op.Changes() {
			t.Errorf("heat made a call: %+v", c)
		}
		return nil
	})
	for range 3 {
		for name := range r.files {
			r.use(name, 3)
		}
		r.pass(1)
		r.wantHot()
		r.pass(23)
	}
	r.Jobs.Stop()
	r.Rack.SetHook(nil)
	r.Close()
}

func TestMovesWaitForTheDisksToBeAwake(t *testing.T) {
	r := newHeatRig(t, 1<<30, temperature.Options{Slice: 100 * time.Millisecond, Spinning: time.Nanosecond}).fill()
	r.JobOptions.Manual = false
	r.Reopen()
	for range 9 {
		r.clock.Add(int64(time.Millisecond))
		r.Pool.Uses.Open(heat.ID(r.Ino("1")), false).End()
	}
	r.clock.Add(int64(100 * time.Millisecond))
	for deadline := time.Now().Add(time.Minute); r.Info("1").Heat == 0; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("no slice ended")
		}
	}
	r.Jobs.Stop()
	r.wantHot()
}

func TestHeatSurvivesARemount(t *testing.T) {
	r := newHeatRig(t, 1<<30, temperature.Options{})
	r.Options.StateRoot = t.TempDir()
	r.fill().use("1", 32)
	r.pass(1)
	saved := filepath.Join(r.Pool.StateDir, "heat")
	r.Close()
	r.clock.Add(int64(2 * time.Hour))
	r.Open().Settle()
	if r.wantHot("1"); r.Info("1").Heat != 4 {
		t.Fatalf("heat 16 is %v after two slices", r.Info("1").Heat)
	}
	r.Close()
	r.Must(os.WriteFile(saved, []byte("torn"), 0o600))
	r.Open().Settle()
	r.wantHot("1")
	r.pass(1)
	r.wantHot()

	r.use("2", 32)
	r.pass(1)
	r.wantHot("2")
	r.JobOptions.Heat.Policy = heat.Off
	r.Reopen()
	r.Settle()
	r.wantHot()
	r.Close()
}

func TestNewFilesBeginHotIfAsked(t *testing.T) {
	r := newHeatRig(t, 1<<30, temperature.Options{NewFilesHot: true}).fill()
	r.wantHot("0", "1", "2", "3", "4", "5", "6", "7", "8", "9")
	r.pass(1)
	r.wantHot("8", "9")
	r.put("film.mp4", policyFilm(t))
	r.Remove("9")
	delete(r.files, "9")
	r.Settle()
	r.use("film.mp4", 50)
	r.pass(1)
	r.wantHot("8")
	r.wantTiers("film.mp4", "key:3", "delta:1")
	r.Must(r.Pool.DB.View(func(tx *meta.Tx) error {
		if listed := tx.HotFiles(0, -1); len(listed) != 1 {
			t.Errorf("the hot files are listed as %v", listed)
		}
		return nil
	}))
}

func TestCopiesGiveWayToNewData(t *testing.T) {
	fillUp := func(hot bool) (written int) {
		r := newHeatRig(t, 8<<20, temperature.Options{})
		r.Open()
		r.put("pinned", pooltest.Noise(1, 2<<20))
		r.put("used", pooltest.Noise(2, 1<<20))
		r.put("other", pooltest.Noise(3, 4<<20))
		if r.Settle(); hot {
			r.setPolicy("pinned", "hot")
			r.use("used", 20)
			r.pass(1)
			r.wantHot("pinned", "used")
		}
		for r.TryWrite(fmt.Sprint("new", written), r.files["used"][:200_000]) == nil {
			written++
		}
		r.pass(1)
		r.wantHot()
		if hot {
			for i := range written {
				r.Remove(fmt.Sprint("new", i))
			}
			r.pass(8)
			r.wantHot("pinned")
		}
		return written
	}
	if with, without := fillUp(true), fillUp(false); with < without-3 {
		t.Fatalf("%d files fit beside hot ones, and %d with none", with, without)
	}
}

func TestHeatingAndCoolingSurviveAPowerCut(t *testing.T) {
	r := newHeatRig(t, 1<<30, temperature.Options{}).fill()
	racks := r.cutAtEachSync(func() {
		r.use("1", 20)
		r.pass(1)
		r.wantHot("1")
		r.pass(9)
		r.wantHot()
	})
	classes := map[string]int{}
	for i, rack := range racks {
		r.without(rack, []int{i % 6, (i + 1) % 6, (i + 3) % 6}, func(after *pooltest.Rig) {
			for name, data := range r.files {
				after.WantExact(name, data)
			}
			classes[after.Info("1").Class]++
		})
	}
	if classes["hot"] == 0 || classes["cold"] == 0 {
		t.Fatalf("the cuts found the file %v", classes)
	}
}

func TestCloneOfAHotFileIsNotHot(t *testing.T) {
	r := newHeatRig(t, 1<<30, temperature.Options{}).fill()
	r.use("1", 20)
	r.pass(1)
	_, err := r.Pool.Clone(r.Ino("1"), 50_000, r.Ino("2"), 50_000, pool.MaxSize)
	r.Must(err)
	copy(r.files["2"][50_000:], r.files["1"][50_000:])
	r.Settle()
	r.wantHot("1")
}
