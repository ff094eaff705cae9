package pooltest

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

// streamRig has a committed file "old", and writes "new" as a stream. In a synctest bubble no time passes meanwhile,
// so all of its stripes but the first are left unsynced until the commit.
type streamRig struct {
	*Rig
	old, stream []byte

	mu sync.Mutex
	// unsynced has the disk of each shard that has been created and not synced.
	unsynced map[string]string
}

func newStreamRig(t *testing.T) *streamRig {
	r := &streamRig{Rig: New(t, workloadDisks, 8<<20), old: Noise(1, 200_000), stream: Noise(2, 2<<20), unsynced: map[string]string{}}
	r.Open().Write("old", r.old)
	r.Must(r.Pool.Commits.Commit())
	return r
}

// writeUnsynced writes the stream, and checks that it is read back from shards that wait for a batch.
func (r *streamRig) writeUnsynced() {
	r.Rack.SetHook(func(call fakedisk.Call) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		if call.Op == fakedisk.Create && strings.HasPrefix(call.Name, stripe.Dir) {
			r.unsynced[call.Name] = call.Disk
		} else if call.Op == fakedisk.Sync {
			delete(r.unsynced, call.Name)
		}
		return nil
	})
	r.Write("new", r.stream)
	synctest.Wait()
	r.Rack.SetHook(nil)
	if len(r.unsynced) < 3*workloadDisks {
		r.T.Fatalf("only %d shards wait for a sync", len(r.unsynced))
	}
	r.WantExact("new", r.stream)
}

// afterCut returns the pool that is left by a power cut and the loss of as many disks as the parity.
func (r *streamRig) afterCut(rack *fakedisk.Rack, rng *rand.Rand) *Rig {
	after := r.On(rack.Cut(rng))
	pullSome(after, parity, rng)
	after.Options.ReadOnly = true
	after.Open().WantExact("old", r.old)
	return after
}

func TestPowerCutAtEveryStepOfAStream(t *testing.T) {
	Long(t)
	synctest.Test(t, func(t *testing.T) {
		r, rng := newStreamRig(t), rand.New(rand.NewPCG(3, 3))
		r.writeUnsynced()
		moments := record(r.Rack, func() promise { return promise{} }, func() { r.Must(r.Pool.Commits.Commit()) })
		for i, m := range moments {
			after := r.afterCut(m.rack, rng)
			got, err := after.Read("new")
			uncommitted := i < len(moments)-1 && errors.Is(err, pool.ErrNotFound)
			if !uncommitted && (err != nil || !bytes.Equal(got, r.stream)) {
				t.Fatalf("after a cut before %+v, the stream is not exact (error: %v)", m.call, err)
			}
			after.Abandon()
		}
	})
}

// A filesystem may report a failed commit to one caller, and success to the others whose files were in it.
func TestBatchFailsTogether(t *testing.T) {
	for _, failure := range []error{syscall.EIO, syscall.ENOSPC} {
		synctest.Test(t, func(t *testing.T) {
			const victim = "/d1"
			r, rng := newStreamRig(t), rand.New(rand.NewPCG(4, 4))
			r.writeUnsynced()
			var told atomic.Bool
			r.Rack.SkipSync = func(name string) bool { return r.unsynced[name] == victim }
			r.Rack.SetHook(func(call fakedisk.Call) error {
				if call.Op == fakedisk.Sync && r.unsynced[call.Name] == victim && !told.Swap(true) {
					return failure
				}
				return nil
			})
			r.Must(r.Pool.Commits.Commit())
			synctest.Wait()
			for name, disk := range r.unsynced {
				if _, kept := r.Rack.Files(disk)[name]; kept && disk != victim {
					t.Errorf("%v: %s is still on %s, though its batch failed", failure, name, disk)
				}
			}
			for range 10 {
				after := r.afterCut(r.Rack, rng)
				after.WantExact("new", r.stream)
				after.Abandon()
			}
		})
	}
}

func TestStreamThatIsLostBeforeItsSyncIsNeverCommitted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newStreamRig(t)
		r.writeUnsynced()
		for name, disk := range r.unsynced {
			r.Rack.Delete(disk, name)
		}
		r.Pool.Store.Trim() // or the cache would still have the bytes
		r.Rack.SetHook(func(call fakedisk.Call) error {
			if call.Op == fakedisk.Sync && r.unsynced[call.Name] != "" {
				return syscall.ENOSPC
			}
			return nil
		})
		for range 2 {
			if err := r.Pool.Commits.Commit(); !errors.Is(err, stripe.ErrLost) || r.Pool.Commits.Unsaved() == nil {
				t.Fatalf("a commit of lost data gave %v", err)
			}
		}
		if _, err := r.Read("new"); err == nil {
			t.Error("the lost bytes were read")
		}
		after := r.afterCut(r.Rack, rand.New(rand.NewPCG(5, 5)))
		if _, err := after.Find("new"); !errors.Is(err, pool.ErrNotFound) {
			t.Errorf("the lost file was committed (error: %v)", err)
		}
		after.Abandon()

		r.Remove("new")
		r.Write("next", r.old)
		r.Must(r.Pool.Commits.Commit())
		r.Reopen()
		r.WantExact("next", r.old)
	})
}

// Two lost disks are too many for a delta stripe, but not for the pool, which must go on committing.
func TestTwoDisksDieBeforeAStreamOfFramesIsSynced(t *testing.T) {
	video := film(t)
	synctest.Test(t, func(t *testing.T) {
		r := New(t, workloadDisks, 4<<20).Open()
		for _, name := range []string{"a", "b", "c"} {
			r.Write(name, video)
			r.Pool.Ingest.Closed(r.Ino(name))
		}
		synctest.Wait()
		r.Rack.Pull("/d2")
		r.Rack.Pull("/d3")
		r.Pool.Store.Trim() // or the cache might still have the bytes
		r.Write("document", Noise(1, 1000))
		r.Must(r.Pool.Commit())
		if r.Info("a").Class != "video" {
			t.Error("the videos were not split on their way in")
		}
	})
}
