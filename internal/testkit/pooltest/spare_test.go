package pooltest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/sirupsen/logrus/hooks/test"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

// library is a pool that is filled with copies of one film.
type library struct {
	*fullRig
	film []byte
	raw  int64
	// written counts the bytes that have gone to the disks.
	written atomic.Int64
	log     *test.Hook
}

// film returns about a megabyte of video, a fifth of it key bytes.
func film(t *testing.T) []byte {
	return clips.Read(t, clips.Make(t, clips.Spec{
		Name: "film.mkv", Seconds: 8, Video: "-c:v libx264 -preset ultrafast -g 12 -sc_threshold 0 -b:v 1M",
	}))
}

func newLibrary(t *testing.T, spare pool.Switch, sizes ...int64) *library {
	return newLibraryWith(t, func(o *pool.Options) { o.SpareParity = spare }, sizes...)
}

func newLibraryWith(t *testing.T, configure func(*pool.Options), sizes ...int64) *library {
	l := &library{film: film(t)}
	l.fullRig = &fullRig{Rig: New(t, len(sizes), 0), files: files{}, synced: map[string]bool{}, deleted: map[string]bool{}}
	for i, size := range sizes {
		l.Rack.Resize(l.Options.Paths[i], size)
		l.raw += size
	}
	log := Quiet()
	l.log = test.NewLocal(log)
	l.Options.Log = log
	configure(&l.Options)
	l.Rack.SetHook(func(call fakedisk.Call) error {
		if call.Op == fakedisk.Write {
			l.written.Add(int64(call.Bytes))
		}
		return nil
	})
	l.Open()
	_, err := l.Make("films", syscall.S_IFDIR|0o755)
	l.Must(err)
	return l
}

func equalDisks(n int, size int64) (sizes []int64) {
	for range n {
		sizes = append(sizes, size)
	}
	return sizes
}

// addFilm copies one in, and lets the pool give parity back as it would in the background.
func (l *library) addFilm() (whole bool) {
	l.T.Helper()
	name, whole := l.add("films", l.film)
	if _, exists := l.files[name]; exists && !whole {
		l.delete(name)
	} else if whole {
		l.Pool.Ingest.Closed(l.Ino(name))
	}
	l.Must(l.Pool.Commit())
	l.Must(l.Pool.DB.Update(func(tx *meta.Tx) error {
		l.Pool.Ingest.ConcludeAll(tx)
		return nil
	}))
	_, err := l.Jobs.Spare.Step(context.Background())
	l.Must(err)
	return whole
}

func (l *library) stored() int64 { return int64(len(l.files) * len(l.film)) }

// fillTo adds films up to a share of what RAID-6 would hold.
func (l *library) fillTo(share float64) {
	l.T.Helper()
	n := float64(len(l.Options.Paths))
	for float64(l.stored()+int64(len(l.film))) <= share*float64(l.raw)*(n-2)/n {
		if !l.addFilm() {
			l.T.Fatalf("the pool is full after %d films", len(l.files))
		}
	}
}

func (l *library) fill() {
	for l.addFilm() {
	}
}

func (l *library) wantLevel(level int) {
	l.T.Helper()
	if s := l.status(); s.ExactThrough != level || s.State != control.Healthy {
		l.T.Fatalf("with %d films, exact through %d, not %d: %s %s", len(l.files), s.ExactThrough, level, s.Summary, s.Protection)
	}
}

// wantExactWithout reads every film from a copy of the disks that lacks some.
func (l *library) wantExactWithout(dead int, rng *rand.Rand) {
	l.T.Helper()
	l.Pool.DB.Drain()
	r := l.On(l.Rack.Kill())
	defer r.Abandon()
	pullSome(r, dead, rng)
	r.Options.ReadOnly, r.Options.NoConceal, r.Options.Log = true, true, Quiet()
	r.Open()
	for name, data := range l.files {
		r.WantExact(name, data)
	}
}

func (l *library) alerts() (n int) {
	for _, entry := range l.log.AllEntries() {
		if entry.Data["event"] == "protection-lowered" && entry.Level == logrus.WarnLevel {
			n++
		}
	}
	return n
}

// wantNoStrays fails if the disks hold a shard that no stripe names.
func (l *library) wantNoStrays() {
	l.T.Helper()
	var named, found int
	l.Must(l.Pool.DB.View(func(tx *meta.Tx) error {
		for _, s := range tx.Stripes(0, -1) {
			named += len(s.Disks) - len(s.Members)
		}
		return nil
	}))
	for _, path := range l.Options.Paths {
		for name := range l.Rack.Files(path) {
			if strings.HasPrefix(name, stripe.Dir+"/") {
				found++
			}
		}
	}
	if found != named {
		l.T.Fatalf("the disks hold %d shards, and the stripes name %d", found, named)
	}
}

func TestSpareParityFallsAsThePoolFillsAndRisesAgain(t *testing.T) {
	t.Parallel()
	// The films that are deleted at the end stay in the trash, which must give way to parity.
	settings := pool.Settings{SpareParity: pool.Auto, Trash: pool.Auto}
	l := newLibraryWith(t, func(o *pool.Options) { o.Settings = settings }, equalDisks(6, 32<<20)...)
	rng := rand.New(rand.NewPCG(1, 17))
	l.wantLevel(3)
	promised := l.status().HeadroomBytes
	l.fillTo(0.6)
	l.wantLevel(3)
	l.wantExactWithout(3, rng)
	if once := 2.2 * float64(l.stored()); float64(l.written.Load()) > once || promised < l.stored() {
		t.Errorf("%d bytes of films took %d of writing, and %d were promised at this level", l.stored(), l.written.Load(), promised)
	}
	l.fillTo(0.75)
	l.wantLevel(2)
	l.wantExactWithout(2, rng)
	if s := l.status(); s.SpareBytes == 0 || s.FreeBytes <= s.SpareBytes || l.alerts() != 1 {
		t.Errorf("%d bytes are free, %d of them spare, after %d alerts", s.FreeBytes, s.SpareBytes, l.alerts())
	}
	l.fill()
	l.wantLevel(1)
	l.wantExactWithout(1, rng)
	ratio := float64(l.written.Load()) / float64(l.stored())
	t.Logf("%d films, written %.2f times", len(l.files), ratio)
	if ratio > 5 || l.alerts() != 2 {
		t.Errorf("the films were written %.1f times, with %d alerts", ratio, l.alerts())
	}
	for i, name := range l.names() {
		if i%2 == 0 {
			l.delete(name)
		}
	}
	l.Settle()
	l.wantLevel(3)
	l.wantExactWithout(3, rng)
	l.wantNoStrays()
}

func TestSpareParityCostsNoCapacity(t *testing.T) {
	Long(t)
	t.Parallel()
	const unit = 2 << 20
	for name, sizes := range map[string][]int64{
		"4": equalDisks(4, 12*unit), "6": equalDisks(6, 8*unit), "8": equalDisks(8, 8*unit), "14": equalDisks(14, 6*unit),
		"mixed": {8 * unit, 8 * unit, 8 * unit, 8 * unit, 20 * unit, 20 * unit},
	} {
		t.Run(name, func(t *testing.T) {
			off, on := newLibrary(t, pool.Off, sizes...), newLibrary(t, pool.On, sizes...)
			off.fill()
			on.fillTo(0.35)
			on.wantLevel(on.Pool.Scheme().Parity)
			on.fill()
			ratio := float64(on.written.Load()) / float64(on.stored())
			t.Logf("%d films, written %.2f times; %d without spare parity", len(on.files), ratio, len(off.files))
			want := len(off.files)
			if len(sizes) == 14 {
				want-- // no stripe spans these disks, so which of them are left with a shard's room is chance
			}
			if len(on.files) < want || ratio > 5 {
				t.Errorf("%d films fit, written %.1f times; without spare parity %d fit", len(on.files), ratio, len(off.files))
			}
			on.wantExactWithout(1, rand.New(rand.NewPCG(1, 1)))
		})
	}
}

func TestHoveringAtAThresholdWritesLittle(t *testing.T) {
	t.Parallel()
	l := newLibrary(t, pool.On, equalDisks(6, 16<<20)...)
	for level := 3; level > 1; level-- {
		for l.status().ExactThrough >= level {
			l.addFilm()
		}
		l.Settle()
		const rounds = 10
		before := l.written.Load()
		for range rounds {
			l.delete(fmt.Sprint("films/", l.made))
			l.Settle()
			l.addFilm()
			l.Settle()
		}
		each := float64(l.written.Load()-before) / rounds / float64(len(l.film))
		t.Logf("between %d and %d, each film was written %.1f times", level, level-1, each)
		if each > 12 {
			t.Error("that is too much")
		}
	}
}

func TestNothingIsGivenBackThatAMissingDiskNeeds(t *testing.T) {
	t.Parallel()
	l, rng := newLibrary(t, pool.On, equalDisks(6, 16<<20)...), rand.New(rand.NewPCG(2, 17))
	l.fillTo(0.55)
	l.Pool.DB.Drain()
	putBack := l.Rack.Pull("/d2")
	l.Pool.Members.Check()
	l.fill()
	s := l.status()
	if s.ExactThrough < 1 || !strings.Contains(strings.Join(s.Warnings, " "), "while a disk is missing") {
		t.Fatalf("exact through %d, with the warnings %q", s.ExactThrough, s.Warnings)
	}
	l.settle()
	if s := l.status(); s.ExactThrough < 1 {
		t.Fatalf("after repair: %s", s.Summary)
	}
	putBack()
	l.Reopen()
	l.Settle()
	l.wantExactWithout(l.status().ExactThrough, rng)
	if !l.addFilm() {
		t.Error("the disk is back, and there is still no room")
	}
}

// firstFrames returns a stripe of delta bytes.
func (l *library) firstFrames() (first meta.Stripe) {
	l.Must(l.Pool.DB.EachStripe(context.Background(), 0, func(s meta.Stripe) error {
		if s.Class.Tier == meta.Delta && !first.Placed() {
			first = s
		}
		return nil
	}))
	return first
}

// Nobody knows of the loss until the stripe is about to lose more. It must keep its parity, and hold up no other.
func TestAStripeThatLacksShardsKeepsItsSpareParity(t *testing.T) {
	t.Parallel()
	l := newLibrary(t, pool.On, equalDisks(6, 16<<20)...)
	l.fillTo(0.5)
	l.Settle()
	damaged := l.firstFrames()
	l.Close()
	for _, path := range l.Options.Paths {
		for i := range 2 {
			if name := damaged.Shard(i).Path(); l.Rack.Files(path)[name] > 0 {
				l.Rack.Delete(path, name)
			}
		}
	}
	l.Open()
	l.fillTo(0.82)
	if now := l.firstFrames(); now.ID != damaged.ID || l.Pool.Store.Health(now.Record).Margin() < 1 {
		t.Errorf("the stripe that lacks two shards is now %v", now.Code)
	}
	l.wantExactWithout(0, rand.New(rand.NewPCG(6, 17)))
}

func TestLoweringTheParityDoesNotTakeVideosToTheFloor(t *testing.T) {
	t.Parallel()
	l := newLibrary(t, pool.On, equalDisks(6, 16<<20)...)
	l.fillTo(0.2)
	l.Options.Wish.Parity = new(2)
	l.Reopen()
	l.Must(l.Jobs.Repair.Settle(context.Background()))
	l.wantLevel(2)
}

func TestLosingADiskForGoodNeverWeakensASpareStripe(t *testing.T) {
	t.Parallel()
	for share, want := range map[float64]int{0.2: 3, 0.45: 2} {
		l := newLibrary(t, pool.On, equalDisks(6, 16<<20)...)
		l.fillTo(share)
		l.Pool.DB.Drain()
		l.Rack.Pull("/d2")
		l.settle()
		if s := l.status(); s.ExactThrough != want {
			t.Errorf("%.0f%% full and repaired, the pool is exact through %d, not %d", 100*share, s.ExactThrough, want)
		}
	}
}

func TestANewDiskBuysParity(t *testing.T) {
	t.Parallel()
	for _, share := range []float64{0.74, 0.86} {
		l := newLibrary(t, pool.On, equalDisks(6, 16<<20)...)
		l.fillTo(share)
		l.Settle()
		before := l.status().ExactThrough
		l.Rack.Insert("/d7", 16<<20)
		l.Options.Paths = append(l.Options.Paths, "/d7")
		l.Must(l.Pool.Members.Add("/d7"))
		l.Settle()
		l.wantLevel(before + 1)
		l.wantExactWithout(before+1, rand.New(rand.NewPCG(3, 17)))
	}
}

func TestANeighbourGetsTheSpareRoom(t *testing.T) {
	Long(t)
	t.Parallel()
	l := newLibrary(t, pool.On, equalDisks(6, 16<<20)...)
	l.fillTo(0.5)
	before := l.Rack.Used()
	for range 8 {
		l.eachDisk(func(path string) { l.Rack.FillBytes(path, 700<<10) })
		time.Sleep(usageLife)
		_, err := l.Jobs.Spare.Step(context.Background())
		l.Must(err)
	}
	if freed := before - l.Rack.Used(); freed < l.stored()/4 {
		t.Errorf("only %d bytes were given up, with %d of films", freed, l.stored())
	}
	l.wantExactWithout(1, rand.New(rand.NewPCG(4, 17)))
}

// The commit that gives parity back needs room itself, and so may the writes that it follows.
func TestANeighbourThatTakesAllAtOnceGetsTheSpareRoom(t *testing.T) {
	t.Parallel()
	for name, waiting := range map[string]int{"changes to names": 0, "data": 300_000} {
		t.Run(name, func(t *testing.T) {
			l, rng := newLibrary(t, pool.On, equalDisks(6, 8<<20)...), rand.New(rand.NewPCG(7, 17))
			l.fillTo(0.3)
			l.Settle()
			l.Write("waiting", Noise(1, waiting))
			l.neighbourFills()
			// Ordinary batches have a little ballast to use up.
			for made := 0; l.sync(); made++ {
				if made == 100 {
					t.Fatal("commits go on succeeding on full disks")
				}
				for i := range 50 {
					l.fits(l.TryWrite(fmt.Sprintf("%0100d", 50*made+i), nil))
				}
			}
			moments := record(l.Rack, func() promise { return promise{} }, func() {
				l.Must(l.Jobs.Spare.Settle(context.Background()))
			})
			if !l.sync() {
				t.Fatal("spare parity has made no room")
			}
			for range 8 {
				l.surviveCut(moments[rng.IntN(len(moments))].rack.Cut(rng), 1, false, rng)
			}
			l.files["waiting"] = Noise(1, waiting)
			l.wantNoStrays()
			l.wantExactWithout(1, rng)
		})
	}
}

func TestANeighbourOnOneDiskGetsRoomThere(t *testing.T) {
	t.Parallel()
	l := newLibrary(t, pool.On, equalDisks(6, 16<<20)...)
	l.fillTo(0.3)
	l.Settle()
	before := len(l.Rack.Files("/d4"))
	for second := range 4 {
		if second == 3 {
			l.Rack.FillBytes("/d4", 1<<20)
		}
		time.Sleep(usageLife)
		_, err := l.Jobs.Spare.Step(context.Background())
		l.Must(err)
	}
	if len(l.Rack.Files("/d4")) >= before {
		t.Error("the disk has given up no shard")
	}
	written := l.written.Load()
	l.Settle()
	l.Settle()
	if more := l.written.Load() - written; more > int64(len(l.film)) {
		t.Errorf("%d bytes were written to buy back what the neighbour needs", more)
	}
}

func TestTheLargestFilmsLoseParityFirstAndPoliciesHold(t *testing.T) {
	t.Parallel()
	l := newLibrary(t, pool.On, equalDisks(6, 16<<20)...)
	for dir, policy := range map[string]string{"two": "delta-parity=2", "none": "delta-parity=0"} {
		_, err := l.Make(dir, syscall.S_IFDIR|0o755)
		l.Must(err)
		l.Must(l.Pool.SetPolicy(l.Ino(dir), 0, policy, 0))
	}
	deltaParity := func(name string) int {
		for _, tier := range l.Info(name).Tiers {
			if tier.Name == "delta" {
				return tier.Parity
			} else if tier.Parity != 3 {
				t.Errorf("the %s bytes of %s have parity %d", tier.Name, name, tier.Parity)
			}
		}
		return -1
	}
	l.Write("clip", clips.Small(t, "mkv"))
	l.Write("two/film", l.film)
	l.Write("none/film", l.film)
	l.Settle()
	if none := deltaParity("none/film"); none != 0 {
		t.Errorf("a film that is to save room has parity %d", none)
	}
	for l.status().ExactThrough != 2 && l.alerts() == 0 {
		l.addFilm()
	}
	if clip := deltaParity("clip"); clip != 3 {
		t.Errorf("the first to lose parity was the smallest video, down to %d", clip)
	}
	l.fill()
	if two, clip := deltaParity("two/film"), deltaParity("clip"); two != 2 || clip != 1 {
		t.Errorf("on a full pool the film with a policy has parity %d, and the clip %d", two, clip)
	}
}

func TestAPoolKeepsItsChoiceOfSpareParity(t *testing.T) {
	t.Parallel()
	l := newLibraryWith(t, func(o *pool.Options) { o.Format = meta.Format1 }, equalDisks(6, 16<<20)...)
	l.fillTo(0.1)
	for _, step := range []struct {
		flag      pool.Switch
		level     int
		suggested bool
	}{{pool.Auto, 1, true}, {pool.On, 3, false}, {pool.Auto, 3, false}, {pool.Off, 1, false}, {pool.Auto, 1, false}} {
		l.Options.SpareParity = step.flag
		l.Reopen()
		l.Settle()
		l.wantLevel(step.level)
		if suggestion := l.status().Suggestion; strings.Contains(suggestion, "--spare-parity") != step.suggested {
			t.Errorf("after %v the suggestion is %q", step.flag, suggestion)
		}
	}
}

// A cut may find a stripe at either end of its change, and never below both.
func TestPowerCutAtEveryStepOfBuyingAndGivingBack(t *testing.T) {
	Long(t)
	t.Parallel()
	l, rng := newLibrary(t, pool.On, equalDisks(6, 8<<20)...), rand.New(rand.NewPCG(5, 17))
	l.fillTo(0.15)
	l.Settle()
	// Each squeeze takes a little more room than the pool likes to have.
	squeeze := func() {
		for _, m := range l.Pool.Members.Active() {
			const wanted = 8 << 20 / 24
			l.Rack.FillBytes(m.Path, m.Disk.Usage().Free-l.Pool.Store.Rooms()[m.ID].Free+wanted*3/4)
		}
		time.Sleep(usageLife)
		l.Must(l.Jobs.Spare.Settle(context.Background()))
	}
	cuts, levels := 0, map[int]bool{}
	cutThrough := func(change func()) (level int) {
		before := l.status().ExactThrough
		moments := record(l.Rack, func() promise { return promise{} }, change)
		level = l.status().ExactThrough
		for _, m := range moments {
			cuts++
			l.surviveCut(m.rack.Cut(rng), min(before, level), cuts%32 == 0, rng)
		}
		levels[level] = true
		return level
	}
	for range 20 {
		if cutThrough(squeeze) == 1 {
			break
		}
	}
	cutThrough(squeeze) // widening at the floor
	l.neighbourLeaves()
	cutThrough(l.Settle)
	t.Logf("%d cuts", cuts)
	if len(levels) != 3 {
		t.Errorf("the pool has passed through the levels %v", levels)
	}
}

// surviveCut reads every film with some disks pulled, and with recovers, again once the pool has settled on all.
func (l *library) surviveCut(rack *fakedisk.Rack, dead int, recovers bool, rng *rand.Rand) {
	l.T.Helper()
	after := &library{fullRig: &fullRig{Rig: l.On(rack), files: l.files}}
	defer after.Abandon()
	after.Options.Log, after.Options.NoConceal, after.Options.ReadOnly = Quiet(), true, true
	putBack := pullSome(after.Rig, dead, rng)
	after.Open()
	for name, data := range l.files {
		after.WantExact(name, data)
	}
	after.Close()
	putBack()
	if !recovers {
		return
	}
	for _, path := range after.Options.Paths {
		rack.Unfill(path)
		rack.Resize(path, 16<<20) // unlike a real filesystem, it has brought back files whose room was used again
	}
	after.Options.ReadOnly = false
	after.Open().Settle()
	after.wantLevel(3)
	after.wantNoStrays()
	after.wantExactWithout(3, rng)
}
