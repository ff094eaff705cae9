package main

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

// diskWorkload is a plan on one filesystem on hard disks.
type diskWorkload struct {
	workload
	drives drives
}

// counted records the speed that work returns, and what the drives did for each GiB of the plan's size.
func (w diskWorkload) counted(m rig.Measure, what string, work func() float64) {
	done := w.drives.during(w.Trial, func() { w.Record(m, work()) })
	gib := float64(w.size()) / (1 << 30)
	if w.drives.countsSeeks {
		w.Record(rig.Measure("Seeks per GiB, "+what), float64(done.Seeks)/gib)
	}
	if m == write {
		w.Record(rig.Measure("Flushes per GiB, "+what), float64(done.Flushes)/gib)
	}
}

// streams leaves the file "big", which the other parts need.
func (w diskWorkload) streams() {
	const readers = 4
	w.counted(write, "writing", func() float64 { return w.writeStream("big") })
	if w.has("stream") {
		w.cold()
		w.counted(read, "reading", func() float64 { return w.readStream("big") })
	}
	if !w.has("readers") {
		return
	}
	path := func(i int) string { return numbered(w.MountPoint(), "part", i) }
	for i := range readers {
		w.Do(func() error { return writeFile(path(i), w.size()/readers, 0) })
	}
	w.cold()
	w.counted(fourReaders, "four readers", func() float64 {
		return rate(w.size(), w.Seconds(func() error {
			return inParallel(readers, func(i int) error { return readFile(path(i), 0, aligned(chunk), nil) })
		}))
	})
}

func (w diskWorkload) smallIO() {
	if w.has("synced") {
		w.random(randomWrite, "big", true)
	}
	if w.has("tree") {
		w.tree(nil) // the simulator's own FUSE requests would be counted too
	}
}

// upkeep times a scrub and a rebuild: alone, and then for what they cost a viewer and a database.
func (w diskWorkload) upkeep(a *apprfs, filesystem string) {
	w.Do(a.settle)
	if w.has("scrub") {
		stored := w.Stored(a.Disks...)
		w.cold()
		w.Record(scrub, rate(stored, w.Seconds(a.Scrub)))
	}
	if w.has("rebuild") {
		w.blankFirstDisk(a, filesystem)
		w.timeRebuild(a)
	}
	if w.has("busy") {
		w.cold()
		w.beside("During a scrub", a.Scrub)
		w.blankFirstDisk(a, filesystem)
		w.Do(a.Start)
		w.beside("During a rebuild", a.settle)
		w.Do(a.settle)
		w.wantHealthy(a)
	}
}

// timeRebuild mounts a pool whose first disk is blank.
func (w diskWorkload) timeRebuild(a *apprfs) {
	mounting := w.Seconds(a.Start)
	var early int64
	rebuilding := w.Seconds(func() error {
		early = w.Stored(a.Disks[0])
		return a.settle()
	})
	stored := w.Stored(a.Disks[0])
	w.Record(rebuild, rate(stored, mounting+rebuilding))
	w.Record(rebuildRun, rate(stored-early, rebuilding))
	w.wantHealthy(a)
}

// blankFirstDisk stops the pool and gives that disk a new filesystem, which the next mount rebuilds.
func (w diskWorkload) blankFirstDisk(a *apprfs, filesystem string) {
	a.stop()
	w.Do(func() error { return unix.Unmount(a.Disks[0], 0) },
		func() error { return makeFilesystem(filesystem, w.drives.devices[0]) },
		func() error { return unix.Mount(w.drives.devices[0], a.Disks[0], filesystem, unix.MS_NOATIME, "") },
		rig.DropCaches)
}

func (w diskWorkload) wantHealthy(a *apprfs) {
	w.Do(func() error {
		status, err := a.Status()
		if err == nil && !status.Healthy() {
			err = errors.New("the pool is " + status.State + " after its rebuild")
		}
		return err
	})
}

// beside records the longest waits of a viewer and of a database while work runs.
func (w diskWorkload) beside(when string, work rig.Step) {
	var reading, writing time.Duration
	w.Do(func() error {
		film, err := os.Open(w.path("big"))
		if err != nil {
			return err
		}
		log, err := os.Create(w.path("log"))
		if err != nil {
			return errors.Join(err, film.Close())
		}
		ctx, stop := context.WithCancel(context.Background())
		var users errgroup.Group
		buf, record := aligned(chunk), aligned(4096)
		users.Go(func() error {
			const viewerRate = 15e6 // bytes a second
			return every(ctx, chunk*time.Second/viewerRate, &reading, func() error {
				if _, err := film.Read(buf); !errors.Is(err, io.EOF) {
					return err
				}
				return nil
			})
		})
		users.Go(func() error {
			return every(ctx, time.Second, &writing, func() error {
				_, err := log.Write(record)
				return errors.Join(err, log.Sync())
			})
		})
		err = work()
		stop()
		return errors.Join(err, users.Wait(), film.Close(), log.Close())
	})
	w.Record(rig.Measure(when+": longest wait of a reader of 15 MB/s, ms"), milliseconds(reading))
	w.Record(rig.Measure(when+": slowest 4 KiB write with fsync, ms"), milliseconds(writing))
}

// every repeats a call until ctx ends, and notes the longest that it took in worst.
func every(ctx context.Context, period time.Duration, worst *time.Duration, call func() error) error {
	for tick := time.Tick(period); ; {
		began := time.Now()
		if err := call(); err != nil {
			return err
		}
		*worst = max(*worst, time.Since(began))
		select {
		case <-ctx.Done():
			return nil
		case <-tick:
		}
	}
}
