package heat

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend"
	"github.com/apprfs/apprfs/internal/tend/temperature"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
	"github.com/apprfs/apprfs/internal/testkit/pooltest"
)

const (
	diskCount = 9
	fileSize  = 256 << 10
	seek      = 8 * time.Millisecond
	bandwidth = 150e6
)

// tracedPool is a pool on disks in memory, with a clock of its own. Its methods panic on any error.
type tracedPool struct {
	*rig.Embedded
	rack  *fakedisk.Rack
	paths []string
	opts  temperature.Options
	now   time.Time
	inos  []meta.Ino

	written   atomic.Int64 // bytes of shards
	throttled atomic.Bool
	spindles  map[string]*spindle
}

// spindle serves one call at a time.
type spindle struct {
	mu   sync.Mutex
	free time.Time
}

func (s *spindle) serve(c fakedisk.Call) {
	takes := time.Duration(float64(c.Bytes) / bandwidth * float64(time.Second))
	if c.Op == fakedisk.Read || c.Op == fakedisk.Sync {
		takes += seek
	}
	s.mu.Lock()
	done := time.Now().Add(max(0, time.Until(s.free)) + takes)
	s.free = done
	s.mu.Unlock()
	time.Sleep(time.Until(done))
}

func content(file int) []byte { return pooltest.Noise(uint64(file), fileSize) }

// newPool fills a pool whose root has a policy, or with "" none.
func newPool(opts temperature.Options, policy string) *tracedPool {
	r := &tracedPool{rack: fakedisk.New(), opts: opts, now: time.Unix(0, 0), spindles: map[string]*spindle{}}
	r.opts.Now = func() time.Time { return r.now }
	for i := range diskCount {
		r.paths = append(r.paths, fmt.Sprint("/d", i))
		r.rack.Insert(r.paths[i], 1<<40)
		r.spindles[r.paths[i]] = &spindle{}
	}
	r.rack.SetHook(func(c fakedisk.Call) error {
		if c.Op == fakedisk.Write && strings.HasPrefix(c.Name, stripe.Dir) {
			r.written.Add(int64(c.Bytes))
		}
		if r.throttled.Load() {
			r.spindles[c.Disk].serve(c)
		}
		return nil
	})
	r.open(false)
	if policy != "" {
		rig.Check(r.SetPolicy(meta.Root, 0, policy, 0))
	}
	for i := range files {
		n := rig.Must(r.Make(meta.Root, fmt.Sprint(i), pool.Node{Mode: syscall.S_IFREG}))
		rig.Must(r.WriteAt(n.Ino, content(i), 0, 0))
		r.inos = append(r.inos, n.Ino)
	}
	r.settle()
	return r
}

func (r *tracedPool) open(readOnly bool) {
	options := pool.Options{Paths: r.paths, Open: r.rack.Open, Create: pool.IfBlank, ReadOnly: readOnly, Manual: true}
	r.Embedded = rig.Embed(options, tend.Options{Heat: r.opts})
}

func (r *tracedPool) settle() { rig.Check(r.Jobs.Settle(context.Background())) }

// live opens the files of a slice at even intervals, and then makes the moves that follow.
func (r *tracedPool) live(slice []int) {
	began := r.now
	for i, file := range slice {
		r.now = began.Add(temperature.DefaultSlice / time.Duration(len(slice)) * time.Duration(i))
		r.Uses.Open(heat.ID(r.inos[file]), false).End()
	}
	r.now = began.Add(temperature.DefaultSlice)
	r.settle()
}

func (r *tracedPool) hotShareOf(slice []int) float64 {
	hits := 0
	for _, file := range slice {
		if rig.Must(r.Info.Describe(r.inos[file], false)).Class == "hot" {
			hits++
		}
	}
	return float64(hits) / float64(len(slice))
}

// rebuild times the repair of an empty disk in place of the first.
func (r *tracedPool) rebuild() time.Duration {
	r.rack.Insert(r.paths[0], 1<<40)
	r.open(false)
	defer r.Stop()
	r.throttled.Store(true)
	defer r.throttled.Store(false)
	began, before := time.Now(), r.written.Load()
	r.settle()
	took := time.Since(began)
	if census := rig.Must(r.Jobs.Census.Counts()); census.Degraded > 0 || r.written.Load() == before {
		panic("the disk was not rebuilt")
	}
	return took
}
