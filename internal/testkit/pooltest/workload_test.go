package pooltest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/testkit/clips"
)

// files is what the root directory holds.
type files map[string][]byte

// promise is what a pool must show after a crash: one of these states, the first of which was synced.
type promise struct {
	states []files
	// spare is how many more disks may be lost.
	spare int
}

// workload drives a pool through every kind of change, and keeps what has been promised so far.
type workload struct {
	*Rig
	video []byte
	// failed sees each error, and says whether the workload may go on without that step.
	failed func(error) bool

	mu      sync.Mutex
	promise promise
}

const (
	workloadDisks = 6
	parity        = 3
	videoName     = "film"
	// replaced is the disk that the workload loses and rebuilds.
	replaced = "/d2"
)

func smallVideo(t *testing.T) []byte {
	return clips.Read(t, clips.Make(t, clips.Spec{Name: "clip.mp4", Seconds: 3, Audio: clips.AAC}))
}

func newWorkload(t *testing.T, video []byte) *workload {
	w := &workload{Rig: New(t, workloadDisks, 8<<20), video: video, failed: func(error) bool { return false }}
	w.promise = promise{states: []files{{}}, spare: parity}
	w.Open()
	return w
}

func (w *workload) promised() promise {
	w.mu.Lock()
	defer w.mu.Unlock()
	return promise{slices.Clone(w.promise.states), w.promise.spare}
}

func (w *workload) latest() files { return w.promise.states[len(w.promise.states)-1] }

func (w *workload) ok(err error) bool {
	w.T.Helper()
	if err != nil && !w.failed(err) {
		w.T.Fatal(err)
	}
	return err == nil
}

// change announces a state before bringing it about, since a crash may come at any moment in between.
func (w *workload) change(edit func(files), do func() error) bool {
	w.T.Helper()
	next := maps.Clone(w.latest())
	edit(next)
	w.mu.Lock()
	w.promise.states = append(w.promise.states, next)
	w.mu.Unlock()
	if w.ok(do()) {
		return true
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.promise.states = w.promise.states[:len(w.promise.states)-1]
	return false
}

// sync runs something that promises that all before it is durable.
func (w *workload) sync(do func() error) bool {
	w.T.Helper()
	if !w.ok(do()) {
		return false
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.promise.states = []files{w.latest()}
	return true
}

func (w *workload) fsync() { w.T.Helper(); w.sync(w.Pool.Commit) }

// isRepaired is false if repair has lacked room, which status reports and settle does not.
func (w *workload) isRepaired() bool {
	counts, err := w.Jobs.Census.Counts()
	return err == nil && counts.Degraded == 0
}

func (w *workload) settle() bool {
	w.T.Helper()
	return w.sync(func() error { return w.Jobs.Settle(context.Background()) })
}

func (w *workload) exists(name string) bool { _, ok := w.latest()[name]; return ok }

func (w *workload) write(name string, off int, data []byte) {
	w.T.Helper()
	created := w.exists(name) || w.change(func(f files) { f[name] = []byte{} }, func() error {
		_, err := w.Make(name, syscall.S_IFREG|0o644)
		return err
	})
	// A write that ends one stripe and starts the next may be cut short there; pages never are.
	for at := 0; created && at < len(data); {
		page := data[at:min(at+4095, len(data))]
		if !w.change(func(f files) { f[name] = overlay(f[name], off+at, page) }, func() error {
			_, err := w.Pool.WriteAt(w.Ino(name), page, int64(off+at), 0)
			return err
		}) {
			return
		}
		at += len(page)
	}
}

func overlay(old []byte, off int, data []byte) []byte {
	if off == len(old) {
		return append(old, data...) // earlier states are shorter, so they do not see this
	}
	next := make([]byte, max(len(old), off+len(data)))
	copy(next, old)
	copy(next[off:], data)
	return next
}

func (w *workload) truncate(name string, size int) {
	w.T.Helper()
	if len(w.latest()[name]) > size {
		w.change(func(f files) { f[name] = slices.Clip(f[name][:size]) }, func() error {
			_, err := w.Pool.SetAttr(w.Ino(name), pool.Change{Size: new(int64(size))})
			return err
		})
	}
}

func (w *workload) rename(from, to string) {
	w.T.Helper()
	if w.exists(from) {
		w.change(func(f files) { f[to] = f[from]; delete(f, from) }, func() error {
			return w.Pool.Rename(meta.Root, from, meta.Root, to, pool.Replace)
		})
	}
}

func (w *workload) remove(name string) {
	w.T.Helper()
	if w.exists(name) {
		w.change(func(f files) { delete(f, name) }, func() error { return w.Pool.Remove(meta.Root, name, false) })
	}
}

func (w *workload) setSpare(n int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.promise.spare = n
}

func (w *workload) run() {
	w.T.Helper()
	w.write("config", 0, Noise(1, 3000))
	w.fsync() // rides in the journal
	w.write("big", 0, Noise(2, 450_000))
	w.write(videoName, 0, w.video)
	for i := range 4 {
		w.write(fmt.Sprint("small", i), 0, Noise(uint64(10+i), 20_000))
	}
	w.fsync()
	w.write("config.new", 0, Noise(3, 140_000))
	w.rename("config.new", "config")
	w.write("big", 100_000, Noise(4, 5000))
	w.fsync()
	w.remove("small0")
	w.remove("small2")
	w.truncate("big", 200_000)
	w.settle() // splits the video, packs, compacts
	w.ok(w.Pool.Commits.Checkpoint())

	w.setSpare(parity - 1)
	w.Rack.Insert(replaced, 8<<20)
	w.write("small1", 20_000, Noise(5, 100))
	if w.settle() && w.isRepaired() {
		w.setSpare(parity)
	}
	w.remove("big")
	w.sync(w.TryClose)
}

// check returns the state that the pool shows, which must be a promised one. Only if frames may have been lost may
// the video be approximate.
func (p promise) check(r *Rig, framesLost bool) (files, error) {
	shown, err := contents(r)
	if err != nil {
		return nil, err
	}
	approximate := framesLost && shown[videoName] != nil && r.Info(videoName).State == content.Approximate
	for _, state := range p.states {
		if approximate && len(shown[videoName]) == len(state[videoName]) {
			shown[videoName] = state[videoName]
		}
		if maps.EqualFunc(shown, state, bytes.Equal) {
			return state, nil
		}
	}
	return nil, fmt.Errorf("the pool holds %v, which is no state from %v to %v", shown, p.states[0], p.states[len(p.states)-1])
}

func contents(r *Rig) (files, error) {
	shown := files{}
	err := r.Pool.ReadDir(meta.Root, 0, false, func(e meta.Entry, _ *meta.Inode) bool {
		shown[e.Name] = nil
		return true
	})
	for name := range shown {
		data, failed := r.Read(name)
		shown[name], err = data, errors.Join(err, failed)
	}
	return shown, err
}

func (f files) String() string {
	var sizes []string
	for _, name := range slices.Sorted(maps.Keys(f)) {
		sizes = append(sizes, fmt.Sprintf("%s:%d", name, len(f[name])))
	}
	return "{" + strings.Join(sizes, " ") + "}"
}
