package heat

import (
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/temperature"
)

// counting sets the cost of counting beside that of reading from memory with no FUSE, where it weighs the most.
func counting() {
	const piece, million = 128 << 10, 1_000_000
	r := newPool(temperature.Options{}, "")
	defer r.Stop()
	buf := make([]byte, piece)
	read := medianPass(r, func(ino meta.Ino) {
		for off := int64(0); off < fileSize; off += piece {
			rig.Must(r.ReadAt(ino, buf, off))
		}
	})
	count := medianPass(r, func(ino meta.Ino) {
		r.now = r.now.Add(time.Second)
		use := r.Uses.Open(heat.ID(ino), false)
		for off := int64(0); off < fileSize; off += piece {
			use.At(off)
		}
		use.End()
	})
	before := liveHeap()
	for ino := range meta.Ino(million) {
		r.Uses.Open(heat.ID(ino+1), false).End()
	}
	grown := liveHeap() - before
	rig.Header("Counting", "Measured")
	rig.Row("Time for a file of 256 KiB, against reading it", fmt.Sprintf("%v against %v: %.1f%%", count, read, 100*count.Seconds()/read.Seconds()))
	rig.Row("Memory with a million files touched", fmt.Sprintf("%d MiB", grown>>20))
}

// medianPass returns the time for one file, in the median of several passes over all.
func medianPass(r *tracedPool, do func(meta.Ino)) time.Duration {
	passes := make([]time.Duration, 15)
	for i := range passes {
		began := time.Now()
		for _, ino := range r.inos {
			do(ino)
		}
		passes[i] = time.Since(began) / time.Duration(len(r.inos))
	}
	slices.Sort(passes)
	return passes[len(passes)/2]
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // a sync.Pool lets go only at the second collection
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}
