package pooltest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
	"github.com/apprfs/apprfs/journal"
)

// moment is the disks just before one call, with nothing lost yet, and what had been promised by then.
type moment struct {
	call    fakedisk.Call
	rack    *fakedisk.Rack
	promise promise
}

// record keeps a moment for every call that changes a disk while do runs, and one for the end.
func record(rack *fakedisk.Rack, promised func() promise, do func()) (moments []moment) {
	var mu sync.Mutex
	keep := func(call fakedisk.Call) {
		// What is synced only grows, and the states are announced ahead, so this order errs on neither side.
		before, disks, after := promised(), rack.Kill(), promised()
		before.states, before.spare = append(before.states, after.states...), min(before.spare, after.spare)
		mu.Lock()
		defer mu.Unlock()
		moments = append(moments, moment{call, disks, before})
	}
	rack.SetHook(func(call fakedisk.Call) error {
		if call.Op.Changes() {
			keep(call)
		}
		return nil
	})
	do()
	rack.SetHook(nil)
	keep(fakedisk.Call{Name: "the end"})
	return moments
}

// pullSome takes out n disks, never the one that may be blank, which is lost already or else whole.
func pullSome(r *Rig, n int, rng *rand.Rand) (putBack func()) {
	var undo []func()
	paths := slices.DeleteFunc(slices.Clone(r.Options.Paths), func(p string) bool { return p == replaced })
	for _, i := range rng.Perm(len(paths))[:n] {
		undo = append(undo, r.Rack.Pull(paths[i]))
	}
	return func() {
		for _, f := range undo {
			f()
		}
	}
}

// survive cuts the power at a moment, loses some disks too, and checks what the rest show.
func (m moment) survive(like *Rig, lose int, rng *rand.Rand) error {
	r := like.On(m.rack.Cut(rng))
	defer r.Abandon()
	lose = min(lose, m.promise.spare)
	pullSome(r, lose, rng)
	r.Options.ReadOnly = true
	if err := r.TryOpen(); err != nil {
		return err
	}
	_, err := m.promise.check(r, lose+parity-m.promise.spare > 1)
	return err
}

func walk(like *Rig, moments []moment, rng *rand.Rand) error {
	for i, m := range moments {
		lose := []int{parity, 1, parity, 0}[i%4]
		if err := m.survive(like, lose, rng); err != nil {
			return fmt.Errorf("cut %d of %d, before %+v, losing %d disks: %w", i, len(moments), m.call, lose, err)
		}
	}
	return nil
}

func TestPowerCutAtEveryStep(t *testing.T) {
	Long(t)
	w := newWorkload(t, smallVideo(t))
	moments := record(w.Rack, w.promised, w.run)
	// The workload must really have reached each kind of work.
	for _, want := range []fakedisk.Call{
		{Op: fakedisk.Remove, Name: stripe.Dir}, {Op: fakedisk.Rename, Name: stripe.Dir},
		{Op: fakedisk.Create, Name: ".checkpoint"}, {Op: fakedisk.Remove, Name: ".log"}, {Op: fakedisk.Rename, Name: "label"},
	} {
		if !slices.ContainsFunc(moments, func(m moment) bool { return m.call.Op == want.Op && strings.Contains(m.call.Name, want.Name) }) {
			t.Errorf("the workload made no %s of %s", want.Op, want.Name)
		}
	}
	if w.Open(); w.Info(videoName).Class != "video" {
		t.Error("the workload did not split its video")
	}
	t.Logf("%d cuts", len(moments))
	w.Must(walk(w.Rig, moments, rand.New(rand.NewPCG(1, 1))))
}

func TestPowerCutIsNoticedWithoutAnFsync(t *testing.T) {
	video := smallVideo(t)
	for _, unsynced := range []string{stripe.Dir, ".log", ".checkpoint"} {
		w := newWorkload(t, video)
		w.Rack.SkipSync = func(name string) bool { return strings.Contains(name, unsynced) }
		moments := record(w.Rack, w.promised, w.run)
		slices.Reverse(moments) // the later ones have more to lose
		if walk(w.Rig, moments, rand.New(rand.NewPCG(1, 1))) == nil {
			t.Errorf("every cut was survived although %s files were never synced", unsynced)
		}
	}
}

// A crash is followed by a mount that catches up, sweeps and repairs, on some of the disks. Cuts during that
// must lose nothing either, and the disks that were away must be taken back without complaint.
func TestPowerCutDuringRecovery(t *testing.T) {
	Long(t)
	w, rng := newWorkload(t, smallVideo(t)), rand.New(rand.NewPCG(2, 2))
	first := record(w.Rack, w.promised, w.run)
	for i := rng.IntN(10); i < len(first); i += 23 {
		m := first[i]
		r := w.On(m.rack) // killed, with the page cache intact
		if i%2 == 0 {
			r = w.On(m.rack.Cut(rng))
		}
		away := min(i%3, m.promise.spare-1)
		putBack := pullSome(r, away, rng)
		r.Options.Force = true
		var shown files
		during := m.promise
		during.spare -= away
		second := record(r.Rack, func() promise { return during }, func() {
			var err error
			shown, err = m.promise.check(r.Open(), during.spare < parity-1)
			r.Must(err)
			r.Settle()
			r.Must(r.Pool.Commits.Begin())
			r.Close()
		})
		for j := rng.IntN(8); j < len(second); j += 8 {
			if err := second[j].survive(w.Rig, 0, rng); err != nil {
				t.Fatalf("cut %d before %+v, then cut %d before %+v: %v", i, m.call, j, second[j].call, err)
			}
		}
		putBack()
		r.Options.Force = false
		r.Open().Settle()
		if _, err := (promise{states: []files{shown}}).check(r, false); err != nil {
			t.Fatalf("cut %d before %+v, with %d disks back: %v", i, m.call, away, err)
		}
		wantTidy(r)
		r.Close()
	}
}

// wantTidy checks that a settled pool has full protection and no stray shard.
func wantTidy(r *Rig) {
	r.T.Helper()
	var named, found int
	r.Must(r.Pool.DB.View(func(tx *meta.Tx) error {
		for _, s := range tx.Stripes(0, -1) {
			named += len(s.Disks) - len(s.Members)
		}
		return nil
	}))
	for _, path := range r.Options.Paths {
		for name := range r.Rack.Files(path) {
			if strings.HasPrefix(name, stripe.Dir) {
				found++
			}
		}
	}
	report, err := r.Jobs.Scrub(context.Background())
	census, uncounted := r.Jobs.Census.Counts()
	r.Must(errors.Join(err, uncounted))
	if found != named || report.Damaged+int64(report.Metadata) != 0 || census.Degraded+census.Approximate+census.Lost != 0 {
		r.T.Fatalf("%d shards are named and %d are there; scrub: %+v; census: %+v", named, found, report, census)
	}
}

// failAt runs the workload once for each call, with fault deciding from that call on what fails.
func failAt(t *testing.T, each func(w *workload, step int, fault func(func(fakedisk.Call) error))) {
	video := smallVideo(t)
	for step, reached := 0, true; reached; step++ {
		w := newWorkload(t, video)
		var calls atomic.Int64
		each(w, step, func(fail func(fakedisk.Call) error) {
			w.Rack.SetHook(func(call fakedisk.Call) error {
				if calls.Add(1) <= int64(step) {
					return nil
				}
				return fail(call)
			})
		})
		reached = calls.Load() > int64(step)
		*w.Rig = Rig{} // it is closed, and would hold its disks until the test ends
	}
}

func TestEIOAtEveryStep(t *testing.T) {
	Long(t)
	t.Parallel()
	rng := rand.New(rand.NewPCG(3, 3))
	failAt(t, func(w *workload, step int, fault func(func(fakedisk.Call) error)) {
		// The disk that is called at that step fails once, or for good. Programs must see no error at all.
		var victim atomic.Pointer[string]
		fault(func(call fakedisk.Call) error {
			if victim.CompareAndSwap(nil, &call.Disk) || step%2 == 1 && *victim.Load() == call.Disk {
				return syscall.EIO
			}
			return nil
		})
		w.run()
		end := moment{rack: w.Rack, promise: w.promised()}
		end.promise.spare = parity - 2 // the victim may have missed anything, and so may the replacement
		if err := end.survive(w.Rig, 1, rng); err != nil {
			t.Fatalf("after EIO at call %d: %v", step, err)
		}
	})
}

func TestENOSPCAtEveryStep(t *testing.T) {
	Long(t)
	t.Parallel()
	rng, refusals := rand.New(rand.NewPCG(4, 4)), 0
	failAt(t, func(w *workload, step int, fault func(func(fakedisk.Call) error)) {
		// Something else fills some or all of the disks, with no warning, until a program has seen two errors.
		var errs atomic.Int64
		full := w.Options.Paths[:[]int{workloadDisks, 1, workloadDisks, 3}[step%4]]
		fault(func(call fakedisk.Call) error {
			if (call.Op == fakedisk.Write || call.Op == fakedisk.Create) && errs.Load() < 2 && slices.Contains(full, call.Disk) {
				return syscall.ENOSPC
			}
			return nil
		})
		w.failed = func(err error) bool {
			if errs.Add(1) == 1 {
				refusals++
				now := moment{rack: w.Rack.Kill(), promise: w.promised()}
				if err := now.survive(w.Rig, parity, rng); err != nil {
					t.Fatalf("power cut on disks that filled at call %d: %v", step, err)
				}
			}
			return errors.Is(err, syscall.ENOSPC)
		}
		w.run()
		end := moment{rack: w.Rack, promise: w.promised()}
		end.promise.spare = parity - 1 // the replacement may have had no room
		if err := end.survive(w.Rig, step%3, rng); err != nil {
			t.Fatalf("after ENOSPC at call %d: %v", step, err)
		}
	})
	if refusals == 0 {
		t.Error("no program was ever told of a full disk")
	}
}

func TestJournalStaysBounded(t *testing.T) {
	r := New(t, 3, 8<<20)
	r.Options.Manual = false
	r.Open()
	for i := range 3000 {
		r.Write("counter", Noise(uint64(i), 1000))
		r.Must(r.Pool.Commit())
	}
	r.Settle()
	var size int64
	for name, n := range r.Rack.Files("/d1") {
		if strings.HasPrefix(name, journal.Dir) {
			size += n
		}
	}
	if size > 256<<10 {
		t.Errorf("3 MB of commits to one small file left a journal of %d bytes", size)
	}
	r.Reopen()
	r.WantExact("counter", Noise(2999, 1000))
}
