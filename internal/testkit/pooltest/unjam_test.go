package pooltest

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

// However a program puts a new version in a file's place, the saved one must stay while the new one has no room.
func TestASavedFileOutlastsItsUnsavedReplacement(t *testing.T) {
	t.Parallel()
	type step struct {
		from, to string // with no to, from is deleted
		mode     pool.RenameMode
	}
	for name, steps := range map[string][]step{
		"by way of a backup":     {{from: "saved", to: "backup"}, {from: "new", to: "saved"}, {from: "backup"}},
		"by an exchange":         {{from: "new", to: "saved", mode: pool.Exchange}, {from: "new"}},
		"twice, and then moved":  {{from: "new", to: "saved"}, {from: "newer", to: "saved"}, {from: "saved", to: "moved"}},
		"and its link is erased": {{from: "new", to: "saved"}, {from: "link"}},
	} {
		t.Run(name, func(t *testing.T) {
			r, saved := newFullRig(t), Noise(1, 1000)
			r.Write("saved", saved)
			if steps[len(steps)-1].from == "link" {
				_, err := r.Pool.Link(r.Ino("saved"), meta.Root, "link")
				r.Must(err)
			}
			r.sync()
			r.Write("new", Noise(2, 300_000))
			r.Write("newer", Noise(3, 300_000))
			r.neighbourFills()
			for _, s := range steps {
				if s.to == "" {
					r.Remove(s.from)
				} else {
					r.Must(r.Pool.Rename(meta.Root, s.from, meta.Root, s.to, s.mode))
				}
			}
			if r.sync() {
				t.Fatal("a commit succeeded on full disks")
			}
			r.remount()
			r.WantExact("saved", saved)
		})
	}
}

func TestDeletingTheReplacementTooFreesTheSavedFile(t *testing.T) {
	t.Parallel()
	r := newFullRig(t)
	r.Write("saved", Noise(1, 4<<20))
	r.sync()
	r.Write("new", Noise(2, 1000))
	r.Write("waiting", Noise(3, 300_000))
	r.neighbourFills()
	r.Must(r.Pool.Rename(meta.Root, "saved", meta.Root, "backup", pool.Replace))
	r.Must(r.Pool.Rename(meta.Root, "new", meta.Root, "saved", pool.Replace))
	r.Remove("backup")
	if r.sync() {
		t.Fatal("a commit succeeded on full disks")
	}
	r.Remove("saved")
	if !r.sync() {
		t.Fatal("deleting both versions made no room")
	}
}

// Files that free no room can be deleted without end, so that those which do are reached.
func TestDeletesThatWentAheadTakeNoMemory(t *testing.T) {
	t.Parallel()
	for name, saved := range map[string]bool{"saved files": true, "unsaved files": false} {
		t.Run(name, func(t *testing.T) {
			r := newFullRig(t)
			r.Options.Memory = 5 << 20
			r.Reopen()
			r.Must(r.Pool.Commits.Begin())
			made := 0
			for ; saved && made < 2000 || !saved && r.Pool.DB.Uncommitted() < 2*r.Pool.Memory.Changes()-2000; made++ {
				_, err := r.Make(fmt.Sprint("docs/", made), syscall.S_IFREG|0o644)
				r.Must(err)
			}
			if saved {
				r.sync()
			}
			r.Rack.SetHook(func(call fakedisk.Call) error {
				if call.Op == fakedisk.Create && strings.HasPrefix(call.Name, stripe.Dir) {
					return syscall.ENOSPC
				}
				return nil
			})
			r.Write("waiting", Noise(1, 200_000))
			for i := range made {
				r.Remove(fmt.Sprint("docs/", i))
			}
			if r.sync() {
				t.Fatal("a commit succeeded on full disks")
			} else if left := r.Pool.DB.Uncommitted(); left > 4096 {
				t.Fatalf("%d bytes of changes are still in memory", left)
			}
		})
	}
}

// Each of these commits frees nothing and needs a little of the ballast, and the neighbour takes whatever is left.
func TestSmallBatchesOfDeletesDoNotUseUpTheBallast(t *testing.T) {
	t.Parallel()
	deleteInSmallBatches(t, newFullRig(t))
	deleteInSmallBatches(t, newFullRigWith(t, withTrash(pool.Off)))
}

func deleteInSmallBatches(t *testing.T, r *fullRig) {
	for range 3000 {
		r.addNoise(0)
	}
	r.sync()
	for i, name := range r.names() {
		if i%100 == 0 {
			r.neighbourFills()
		}
		r.delete(name)
		if i%100 == 99 && !r.sync() {
			t.Fatalf("the first %d deletes could be saved, and no more", i-99)
		}
	}
	r.remount()
}

// The batch, or the start of its segment, has reached one disk before the others were found full.
func TestABatchOutlivesTheOnlyDiskThatHadRoomForIt(t *testing.T) {
	t.Parallel()
	for _, newSegment := range []bool{false, true} {
		r := newFullRig(t)
		r.mustAdd(100)
		if newSegment {
			r.remount()
		}
		r.Pool.DB.Drain()
		r.Rack.SetHook(func(call fakedisk.Call) error {
			if call.Disk != "/d2" && (call.Op == fakedisk.Write || call.Op == fakedisk.Create) {
				return syscall.ENOSPC
			}
			return nil
		})
		r.addNoise(100)
		if r.sync() {
			t.Fatal("a commit to one disk was acknowledged")
		}
		r.Rack.Pull("/d2")
		r.Pool.Members.Check()
		r.Rack.SetHook(nil)
		r.mustAdd(100)
		r.remount()
	}
}

// On a real disk such a segment is written over a ballast file, so noise follows whatever a power cut leaves of it.
func TestPowerCutWhileDeletesAreLoggedInTheBallast(t *testing.T) {
	Long(t)
	t.Parallel()
	r, rng := newFullRig(t), rand.New(rand.NewPCG(1, 14))
	for range 6 {
		r.mustAdd(20_000)
	}
	r.remount()
	names, saved := r.names(), maps.Clone(r.files)
	doomed, kept := names[:4], names[4:]
	cut := func(m moment, gone []string) {
		after := r.On(m.rack.Cut(rng))
		defer after.Abandon()
		for _, path := range r.Options.Paths {
			for name := range after.Rack.Files(path) {
				if strings.HasSuffix(name, ".log") {
					after.Rack.Append(path, name, Noise(rng.Uint64(), 16<<10))
				}
			}
		}
		pullSome(after, rng.IntN(parity+1), rng)
		after.Options.ReadOnly = true
		after.Open()
		for _, name := range gone {
			if _, err := after.Find(name); !errors.Is(err, pool.ErrNotFound) {
				t.Fatalf("after a cut before %+v, %s is back (%v)", m.call, name, err)
			}
		}
		for _, name := range kept {
			after.WantExact(name, saved[name])
		}
	}
	for i, name := range doomed {
		r.neighbourFills()
		moments := record(r.Rack, func() promise { return promise{} }, func() {
			r.delete(name)
			if !r.sync() {
				t.Fatalf("the deletion of %s cannot be saved", name)
			}
		})
		if !slices.ContainsFunc(moments, func(m moment) bool { return strings.Contains(m.call.Name, "ballast") }) {
			t.Fatal("no ballast was used")
		}
		for _, m := range moments {
			cut(m, doomed[:i])
		}
		cut(moments[len(moments)-1], doomed[:i+1])
	}
}
