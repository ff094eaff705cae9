//go:build linux

package codes

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"time"

	"github.com/klauspost/reedsolomon"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/coder"
)

const (
	shardSize        = 65520 // what a pool codes at a time
	minData, maxData = 5, 17
	maxLost          = 3
	// Shards exactly 64 KiB apart compete for the same cache sets, which slows ISA-L most.
	stride = 65536 + 9*64
)

// block holds the shards of whichever stripe is being timed.
var block = reedsolomon.AllocAligned(1, (maxData+4)*stride)[0]

// A job does one operation on the stripe in block, a number of times.
type job func(times int) error

// family is a code with the parities of its key and delta stripes.
type family struct {
	name       string
	key, delta coder.Spec
	job        func(spec coder.Spec, lost int) (job, error)
}

var (
	isal     = family{"ISA-L", coder.Spec{Parity: 3}, coder.Spec{Parity: 1}, isalJob}
	rs       = family{"RS", coder.Spec{Kind: coder.RS, Parity: 3}, coder.Spec{Kind: coder.RS, Parity: 1}, coderJob}
	families = []family{
		isal, rs,
		{"LRC", coder.Spec{Kind: coder.LRC, Parity: 4, Local: 2}, coder.Spec{Kind: coder.LRC, Parity: 2, Local: 2}, coderJob},
		{"STAR", coder.Spec{Kind: coder.STAR, Parity: 3}, coder.Spec{Kind: coder.STAR, Parity: 1}, coderJob},
		{"TIP", coder.Spec{Kind: coder.TIP, Parity: 3}, coder.Spec{Kind: coder.TIP, Parity: 1}, coderJob},
	}
)

// operation is encoding a stripe of k data shards (lost is 0), or rebuilding the first lost of them.
type operation struct {
	family  string
	k, lost int
}

// cost is the seconds that an operation takes on a stripe of each role. Past one
// loss a delta stripe cannot be decoded, and takes none.
type cost struct{ key, delta float64 }

type results struct {
	costs       map[operation]cost
	allocations uint64 // the most for one stripe, in any case
}

// seconds returns the mean time for a stripe when one in h is a key stripe. With h = 1 the code is plain.
func (r results) seconds(op operation, h int) float64 {
	c := r.costs[op]
	return (c.key + float64(h-1)*c.delta) / float64(h)
}

// saving returns the percentage of time that segmenting saves.
func (r results) saving(op operation, h int) float64 {
	return 100 * (1 - r.seconds(op, h)/r.seconds(op, 1))
}

func shards(n int) [][]byte {
	list := make([][]byte, n)
	for i := range list {
		list[i] = block[i*stride:][:shardSize]
	}
	return list
}

func coderJob(spec coder.Spec, lost int) (job, error) {
	code, err := coder.New(spec)
	if err != nil {
		return nil, err
	}
	list, want := shards(spec.Shards()), coder.All(lost)
	return func(times int) (err error) {
		for i := 0; i < times && err == nil; i++ {
			if lost == 0 {
				err = code.Encode(list)
			} else {
				err = code.Decode(list, coder.All(len(list))&^want, want)
			}
		}
		return err
	}, nil
}

// verified returns a job once it has seen it give back the shards that were lost.
func (f family) verified(spec coder.Spec, lost int) (job, error) {
	encode, err := f.job(spec, 0)
	if err != nil {
		return nil, err
	}
	work, err := f.job(spec, lost)
	if err != nil {
		return nil, err
	}
	_, _ = rand.NewChaCha8([32]byte{}).Read(block)
	if err := encode(1); err != nil {
		return nil, err
	}
	before := bytes.Clone(block)
	for _, shard := range shards(lost) {
		clear(shard)
	}
	if err := work(1); err != nil {
		return nil, err
	}
	if !bytes.Equal(block, before) {
		return nil, fmt.Errorf("%s %v decodes %d shards wrongly", f.name, spec, lost)
	}
	return work, nil
}

type trial struct {
	operation
	role    coder.Role
	job     job
	times   int
	samples []float64
}

func (t *trial) time() (seconds float64, err error) {
	var start, end unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &start); err != nil {
		return 0, err
	}
	if err := t.job(t.times); err != nil {
		return 0, err
	}
	err = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &end)
	return float64(end.Nano()-start.Nano()) / 1e9 / float64(t.times), err
}

func newTrials() (trials []*trial, err error) {
	for k := minData; k <= maxData; k++ {
		for lost := range maxLost + 1 {
			for _, f := range families {
				for role, spec := range []coder.Spec{coder.Key: f.key, coder.Delta: f.delta} {
					spec.Data = k
					if lost > spec.Tolerance() {
						continue
					}
					t := &trial{operation: operation{f.name, k, lost}, role: coder.Role(role), times: 10}
					if t.job, err = f.verified(spec, lost); err != nil {
						return nil, err
					}
					trials = append(trials, t)
				}
			}
		}
	}
	return trials, nil
}

// measure takes the samples in rounds over all cases, so that a noisy moment
// spoils one sample of many cases rather than every sample of one.
func measure(rounds int, sample time.Duration) (results, error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	r := results{costs: map[operation]cost{}}
	trials, err := newTrials()
	if err != nil {
		return r, err
	}
	for round := range rounds + 1 {
		for _, t := range trials {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			seconds, err := t.time()
			if err != nil {
				return r, err
			}
			runtime.ReadMemStats(&after)
			if round == 0 { // a warm-up, which sizes the samples
				t.times = max(10, int(sample.Seconds()/seconds))
				continue
			}
			t.samples = append(t.samples, seconds)
			r.allocations = max(r.allocations, (after.Mallocs-before.Mallocs)/uint64(t.times))
		}
	}
	for _, t := range trials {
		slices.Sort(t.samples)
		c, median := r.costs[t.operation], t.samples[len(t.samples)/2]
		if t.role == coder.Key {
			c.key = median
		} else {
			c.delta = median
		}
		r.costs[t.operation] = c
	}
	return r, nil
}
