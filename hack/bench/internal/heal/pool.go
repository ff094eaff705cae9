package heal

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/hack/bench/internal/rig"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend"
)

// throttledPool is a pool on throttled directories. Its methods panic on any error, which ends the benchmark.
type throttledPool struct {
	*rig.Embedded
	dir      string
	repaired time.Time

	mu       sync.Mutex
	spindles map[string]*spindle
}

func newPool(count int, random bool) *throttledPool {
	r := &throttledPool{dir: rig.Must(os.MkdirTemp(scratch, "apprfs-bench-")), spindles: map[string]*spindle{}}
	opts := pool.Options{Create: pool.Always, Open: r.open, BlindPlacement: random, StateRoot: filepath.Join(r.dir, "state")}
	for i := range count {
		opts.Paths = append(opts.Paths, r.path(i))
	}
	r.Embedded = rig.Embed(opts, tend.Options{RepairDelay: time.Hour}, r)
	return r
}

func (r *throttledPool) close() {
	r.throttle(false)
	r.Stop()
	rig.Check(os.RemoveAll(r.dir))
}

func (r *throttledPool) path(disk int) string { return filepath.Join(r.dir, fmt.Sprint("disk", disk)) }

func (r *throttledPool) spindle(path string) *spindle {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.spindles[path] == nil {
		r.spindles[path] = &spindle{slowdown: slowdown, files: map[string]*extent{}}
	}
	return r.spindles[path]
}

func (r *throttledPool) open(path string, create bool) (disks.Backend, error) {
	b, err := disks.OpenDir(path, create)
	if err != nil {
		return nil, err
	}
	return throttled{b, r.spindle(path), path}, nil
}

func (r *throttledPool) throttle(on bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, s := range r.spindles {
		s.on.Store(on)
	}
}

var noise = func() []byte {
	b := make([]byte, 1<<20)
	rig.Must(rand.NewChaCha8([32]byte{}).Read(b))
	return b
}()

// write makes a durable file, each MiB of which starts with its number.
func (r *throttledPool) write(name string, mib int) meta.Ino {
	ino := rig.Must(r.Make(meta.Root, name, pool.Node{Mode: syscall.S_IFREG | 0o644})).Ino
	buf := bytes.Clone(noise)
	for i := range mib {
		binary.BigEndian.PutUint64(buf, uint64(i))
		rig.Must(r.WriteAt(ino, buf, int64(i)<<20, 0))
	}
	rig.Check(r.Commit())
	r.DB.Drain()
	return ino
}

// read goes through a file as the FUSE adapter does, with nothing cached, and checks it.
func (r *throttledPool) read(ino meta.Ino, mib int) {
	r.Store.Trim()
	var stream content.Stream
	buf := make([]byte, len(noise))
	for i := range mib {
		r.Files.ReadAhead(&stream, ino, int64(i)<<20, len(buf))
		rig.Must(r.ReadAt(ino, buf, int64(i)<<20))
		if binary.BigEndian.Uint64(buf) != uint64(i) || !bytes.Equal(buf[8:], noise[8:]) {
			panic("a read gave wrong bytes")
		}
	}
}

func (r *throttledPool) kill(disk int) {
	rig.Check(os.RemoveAll(r.path(disk)))
	for d := rig.Must(r.Members.Member(r.path(disk))).Disk; d.Check() == nil; {
		time.Sleep(time.Millisecond)
	}
	r.Store.Trim()
}

// Levels and Fire make the pool a hook of its own log, to see when protection is back. Narrow stripes are widened
// after that, which is not timed.
func (r *throttledPool) Levels() []logrus.Level { return logrus.AllLevels }

func (r *throttledPool) Fire(e *logrus.Entry) error {
	if e.Data["event"] == "repair-finished" {
		r.repaired = time.Now()
		r.throttle(false)
	}
	return nil
}

// rebuild replaces a dead disk as `apprfs disk replace` does, and returns the time and the bytes written to the new one.
func (r *throttledPool) rebuild(dead int) (time.Duration, int64) {
	heir := r.path(dead) + "-new"
	rig.Check(r.Members.Replace(r.path(dead), heir))
	s := r.spindle(heir)
	s.on.Store(true)
	s.written.Store(0)
	began := time.Now()
	rig.Check(r.Jobs.Repair.FinishChange(context.Background()))
	if c := rig.Must(r.Jobs.Census.Counts()); c.Degraded+c.Lost > 0 || r.repaired.Before(began) {
		panic("the rebuild left files degraded")
	}
	return scaled(r.repaired.Sub(began)), s.written.Load()
}

// blank returns a throttled disk that is no member.
func (r *throttledPool) blank(name string) *disks.Disk {
	path := filepath.Join(r.dir, name)
	r.spindle(path).on.Store(true)
	return rig.Must(disks.Open(r.open, path, true, disks.DefaultDeadline))
}

// scaled returns what a time would be on disks that were not slowed down further.
func scaled(d time.Duration) time.Duration { return time.Duration(float64(d) / slowdown) }

func timed(fn func()) time.Duration {
	began := time.Now()
	fn()
	return scaled(time.Since(began))
}
