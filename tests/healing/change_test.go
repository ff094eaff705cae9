package healing

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
	"github.com/apprfs/apprfs/internal/testkit/pooltest"
)

// diskChange is a change to a pool of five disks at parity 2, beside which lies an empty /new.
type diskChange struct {
	dead string // pulled beforehand
	do   func(*ward) error
	// after is the disks that the pool ends with, and leaves the one that it lets go.
	after  []string
	leaves string
}

func replaceDisk(w *ward) error {
	return errors.Join(w.Pool.Members.Replace("/d1", "/new"), w.Jobs.Repair.FinishChange(context.Background()))
}

func removeDisk(w *ward) error { return w.Jobs.Repair.RemoveDisk(context.Background(), "/d1") }

var diskChanges = map[string]diskChange{
	"add": {
		do: func(w *ward) error {
			return errors.Join(w.Pool.Members.Add("/new"), w.Jobs.Settle(context.Background()))
		},
		after: []string{"/d1", "/d2", "/d3", "/d4", "/d5", "/new"},
	},
	"remove":       {do: removeDisk, after: []string{"/d2", "/d3", "/d4", "/d5"}, leaves: "/d1"},
	"remove dead":  {do: removeDisk, after: []string{"/d2", "/d3", "/d4", "/d5"}, dead: "/d1"},
	"replace":      {do: replaceDisk, after: []string{"/d2", "/d3", "/d4", "/d5", "/new"}, leaves: "/d1"},
	"replace dead": {do: replaceDisk, after: []string{"/d2", "/d3", "/d4", "/d5", "/new"}, dead: "/d1"},
}

func (w *ward) members() (paths []string) {
	for _, m := range w.Pool.Members.All() {
		if m.Role != meta.Retired {
			paths = append(paths, m.Path)
		}
	}
	slices.Sort(paths)
	return paths
}

func (c diskChange) prepare(t *testing.T) *ward {
	w := newWard(t, 5).fill(0)
	w.put("big", pooltest.Noise(7, 1<<20))
	w.Settle()
	if w.Rack.Insert("/new", wardDisk); c.dead != "" {
		w.Rack.Pull(c.dead)
		w.until("the disk is missed", func() bool { return w.disk(c.dead).State == "missing" })
	}
	return w
}

// A crash is taken before every call that changes a disk: in turns a power cut and a kill.
func TestDiskChangesSurviveACrashAtEveryStep(t *testing.T) {
	pooltest.Long(t)
	for name, change := range diskChanges {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := change.prepare(t)
			var mu sync.Mutex
			var crashes []*fakedisk.Rack
			var steps []fakedisk.Call
			rng := rand.New(rand.NewPCG(4, 4))
			w.Rack.SetHook(func(c fakedisk.Call) error {
				mu.Lock()
				defer mu.Unlock()
				if c.Op.Changes() && len(steps)%2 == 0 {
					crashes, steps = append(crashes, w.Rack.Cut(rng)), append(steps, c)
				} else if c.Op.Changes() {
					crashes, steps = append(crashes, w.Rack.Kill()), append(steps, c)
				}
				return nil
			})
			w.Must(change.do(w))
			w.Pool.DB.Drain()
			w.Rack.SetHook(nil)
			w.wantWhole()
			if change.leaves != "" && len(w.Rack.Files(change.leaves)) > 0 {
				t.Errorf("left on the disk: %v", w.Rack.Files(change.leaves))
			}
			mu.Lock()
			defer mu.Unlock()
			t.Logf("%d crashes", len(crashes))
			for i, rack := range crashes {
				func() {
					defer func() {
						if t.Failed() {
							t.Logf("after crash %d, before %+v", i, steps[i])
						}
					}()
					change.recover(w, rack)
				}()
			}
		})
	}
}

// recover does what an owner would after a crash: mount with the new disk if the pool takes it, and ask again.
func (c diskChange) recover(before *ward, rack *fakedisk.Rack) {
	w := &ward{Rig: before.On(rack), files: before.files, logged: before.logged}
	defer w.Abandon()
	old := w.Options.Paths
	if slices.Contains(c.after, "/new") {
		w.Options.Paths = append(slices.Clone(old), "/new")
	}
	if err := w.TryOpen(); err != nil {
		w.wantRefusal(err, "apprfs disk add")
		w.Options.Paths = old
		w.Open()
	}
	if due := map[bool]int{true: 2, false: 1}[c.dead == ""]; w.weakest() < due || w.Pool.ReadOnly != "" {
		w.T.Fatalf("protection fell to %d: %+v", w.weakest(), w.status())
	}
	w.wantAllExact()
	if w.Settle(); !slices.Equal(w.members(), c.after) {
		w.Must(c.do(w))
	}
	if w.wantWhole(); !slices.Equal(w.members(), c.after) {
		w.T.Fatalf("the members are %v", w.members())
	}
	if c.leaves != "" && rack.Files(c.leaves)["apprfs.label"] > 0 {
		w.T.Fatalf("%s is still labelled", c.leaves)
	}
}

func TestDiskChangesWorkBesideAWriter(t *testing.T) {
	for name, change := range diskChanges {
		t.Run(name, func(t *testing.T) {
			w := change.prepare(t)
			done := make(chan error)
			go func() { done <- change.do(w) }()
			for running := true; running; {
				select {
				case err := <-done:
					w.Must(err)
					running = false
				default:
					w.put("busy", pooltest.Noise(rand.Uint64(), 900_000))
					w.Must(w.Pool.Commits.Reclaim())
					w.wantAllExact()
				}
			}
			w.Options.Paths = change.after
			w.Reopen()
			if w.weakest() != 2 {
				t.Errorf("%+v", w.status())
			}
			w.Settle()
			w.wantWhole()
		})
	}
}

func TestAddingWidensOldStripesByItself(t *testing.T) {
	w := newWard(t, 4).unattended().fill(8 << 20)
	w.Settle()
	for _, path := range []string{"/d5", "/d6"} {
		w.Rack.Insert(path, wardDisk)
		w.Must(w.Pool.Members.Add(path))
	}
	w.until("every stripe has six disks", func() bool {
		return !slices.ContainsFunc(w.stripes(), func(s meta.Stripe) bool { return len(s.Disks) < 6 })
	})
	w.Settle()
	// It was 2 with four disks, and 1.5 is the least with six.
	if overhead := float64(w.Rack.Used()) / (8 << 20); overhead > 1.7 || w.events("repair-finished", "") > 0 {
		t.Errorf("overhead %.2f, and %d repairs reported", overhead, w.events("repair-finished", ""))
	}
	w.wantWhole()
}

func TestBadDiskChangesAreRefusedAndChangeNothing(t *testing.T) {
	w := newWard(t, 4).fill(0)
	w.fillUp(1<<20, 0.7)
	other := newWard(t, 0)
	other.Rack, other.Options.Paths = w.Rack, []string{"/other"}
	for _, path := range []string{"/other", "/data", "/new"} {
		w.Rack.Insert(path, wardDisk)
	}
	other.Open().Close()
	data, err := disks.Open(w.Rack.Open, "/data", false, disks.DefaultDeadline)
	w.Must(err)
	w.Must(data.Write("photo", func(disks.Writer) error { return nil }))
	w.Settle()
	ctx, set, calls := context.Background(), w.Pool.Members, w.record()
	w.wantRefusal(w.Jobs.Repair.RemoveDisk(ctx, "/new"), "not a member")
	w.wantRefusal(w.Jobs.Repair.RemoveDisk(ctx, "/d1"), "lack room for what is on /d1; delete ")
	w.wantRefusal(set.Add("/d2"), "already a member")
	w.wantRefusal(set.Add("/d2/inside"), "inside disk /d2")
	w.wantRefusal(set.Add("/data"), `holds other data ("photo")`)
	w.wantRefusal(set.Add("/other"), "another pool")
	w.wantRefusal(set.Replace("/new", "/d1"), "not a member")
	w.wantRefusal(set.Replace("/d1", "/d1"), "already a member")
	w.wantRefusal(set.Replace("/d1", "/data"), "holds other data")
	if at := slices.DeleteFunc(calls(), func(c fakedisk.Call) bool { return !c.Op.Changes() }); len(at) > 0 {
		t.Errorf("changes were made: %+v", at)
	}
	for _, name := range slices.Sorted(maps.Keys(w.files))[8:] {
		w.Remove(name)
		delete(w.files, name)
	}
	w.Must(w.Jobs.Repair.RemoveDisk(ctx, "/d1"))
	w.wantRefusal(w.Jobs.Repair.RemoveDisk(ctx, "/d2"), "parity cannot spare /d2")
	w.wantWhole()
}

// Whatever the fullness, a removal that is accepted finishes, and one that is refused has not begun.
func TestRemovalFinishesOrDoesNotBegin(t *testing.T) {
	outcomes := map[int]bool{}
	for _, share := range []float64{0.55, 0.62, 0.64, 0.66, 0.7} {
		w := newWard(t, 5).fill(0)
		w.fillUp(300_000, share)
		err := removeDisk(w)
		if err != nil {
			w.wantRefusal(fmt.Errorf("%v full: %w", share, err), "lack room")
		}
		w.wantWhole()
		outcomes[len(w.Pool.Members.Active())] = true
	}
	if !outcomes[4] || !outcomes[5] {
		t.Errorf("disks left: %v", outcomes)
	}
}
