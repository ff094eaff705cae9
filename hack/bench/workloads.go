package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

const (
	write        rig.Measure = "Write with fsync, MB/s"
	read         rig.Measure = "Read it cold, MB/s"
	readDegraded rig.Measure = "Read it with two disks gone, MB/s"
	mixed        rig.Measure = "Four writers and eight readers, MB/s"
	mixedShare   rig.Measure = "The same, % of one stream at a time"
	stall        rig.Measure = "Their slowest read, ms"
	randomRead   rig.Measure = "Random 4 KiB reads, cold, per second"
	randomWrite  rig.Measure = "Random 4 KiB writes with fsync, per second"
	unpack       rig.Measure = "Unpack the source tree, s"
	unpackAsks   rig.Measure = "FUSE requests per file, unpacking"
	readSmall    rig.Measure = "Stat and read that tree, cold, s"
	readAsks     rig.Measure = "FUSE requests per file, reading"
	video        rig.Measure = "Copy in video until split, MB/s"
	videoWritten rig.Measure = "Bytes written for that video, per byte stored"
	memory       rig.Measure = "Peak resident memory, MiB"
)

// plan is the work that every filesystem is given.
type plan struct {
	mib    int64
	span   time.Duration
	source string
	trees  int
	parts  []string

	in inputs
}

func (p *plan) addFlags(cmd *cobra.Command, parts []string) {
	cmd.Flags().Int64Var(&p.mib, "size", 2048, "`MiB` to write and read")
	cmd.Flags().DurationVar(&p.span, "span", 2*time.Second, "time for each kind of random I/O")
	cmd.Flags().StringVar(&p.source, "source", "", "`directory` to use as the source tree (default: Go's)")
	cmd.Flags().IntVar(&p.trees, "trees", 1, "copies of the source tree")
	cmd.Flags().StringSliceVar(&p.parts, "parts", parts, "the work")
}

// prepare checks the flags, and makes the inputs.
func (p *plan) prepare(r *rig.Rig, parts []string) (err error) {
	if p.mib < 16 || p.span <= 0 || p.trees < 1 {
		return errors.New("--size must be at least 16, and --span and --trees above 0")
	}
	if err := checkChoices("--parts", p.parts, parts); err != nil {
		return err
	}
	if p.has("tree") {
		err = p.in.packTree(r.Scratch, p.source)
	}
	if err == nil && p.has("video") {
		err = p.in.encodeVideo(r.Scratch, p.size()/videoCopies)
	}
	return err
}

func (p *plan) size() int64          { return p.mib << 20 }
func (p *plan) has(part string) bool { return slices.Contains(p.parts, part) }

func checkChoices(flag string, given, known []string) error {
	for _, choice := range given {
		if !slices.Contains(known, choice) {
			return fmt.Errorf("%s cannot have %q; choose from %s", flag, choice, strings.Join(known, ", "))
		}
	}
	return nil
}

// workload is a plan on one filesystem.
type workload struct {
	*rig.Trial
	*plan
	system
}

func rate(bytes int64, seconds float64) float64 { return float64(bytes) / seconds / 1e6 }

func (w workload) path(name string) string { return filepath.Join(w.MountPoint(), name) }

// cold leaves nothing cached.
func (w workload) cold() {
	w.forget()
	w.Do(rig.DropCaches)
}

func (w workload) clear(pattern string) {
	w.Do(func() error {
		paths, err := filepath.Glob(w.path(pattern))
		for _, path := range paths {
			err = errors.Join(err, os.RemoveAll(path))
		}
		return err
	}, w.settle)
}

// writeStream makes a durable file of the plan's size, and returns the MB/s.
func (w workload) writeStream(name string) float64 {
	return rate(w.size(), w.Seconds(func() error { return writeFile(w.path(name), w.size(), 0) }, w.protect))
}

// readStream reads a file of the plan's size, and returns the MB/s.
func (w workload) readStream(name string) float64 {
	return rate(w.size(), w.Seconds(func() error { return readFile(w.path(name), 0, aligned(chunk), nil) }))
}

func (w workload) random(m rig.Measure, name string, write bool) {
	w.Do(func() error {
		done, err := random(w.path(name), w.size(), write, w.span)
		w.Record(m, float64(done.calls)/done.took.Seconds())
		return err
	})
}

// big returns the MB/s at which one stream at a time would write one half of its bytes and read the other.
func (w workload) big() (alone float64) {
	w.Do(rig.DropCaches)
	writing := w.writeStream("big")
	w.Record(write, writing)
	w.cold()
	reading := w.readStream("big")
	w.Record(read, reading)
	if a, ok := w.system.(*apprfs); ok {
		a.remount(2)
		w.Do(rig.DropCaches)
		w.Record(readDegraded, w.readStream("big"))
	}
	w.cold()
	w.random(randomRead, "big", false)
	if _, ok := w.system.(snapraid); !ok { // its fsync protects nothing
		w.random(randomWrite, "big", true)
	}
	w.clear("big")
	return 2 / (1/writing + 1/reading)
}

// mixed reads and writes half the size each, all at once. alone is what big returned, or 0.
func (w workload) mixed(alone float64) {
	const readers, writers = 8, 4
	if _, ok := w.system.(snapraid); ok {
		return
	}
	path := func(i int) string { return numbered(w.MountPoint(), "mixed", i) }
	w.Do(func() error {
		return inParallel(readers, func(i int) error { return writeFile(path(i), w.size()/2/readers, 0) })
	})
	w.cold()
	worst := make([]time.Duration, readers)
	together := rate(w.size(), w.Seconds(func() error {
		return inParallel(readers+writers, func(i int) error {
			if i < readers {
				return readFile(path(i), 0, aligned(chunk), &worst[i])
			}
			return writeFile(path(i), w.size()/2/writers, 0)
		})
	}, w.protect))
	w.Record(mixed, together)
	if alone > 0 {
		w.Record(mixedShare, 100*together/alone)
	}
	w.Record(stall, milliseconds(slices.Max(worst)))
	w.clear("mixed*")
}

func milliseconds(d time.Duration) float64 { return 1000 * d.Seconds() }

// tree also counts requests, as the events that it is given.
func (w workload) tree(requests []tracepoint) {
	eachTree := func(do func(dir string) error) rig.Step {
		return func() (err error) {
			for i := 0; i < w.trees && err == nil; i++ {
				err = do(numbered(w.MountPoint(), "tree", i))
			}
			return err
		}
	}
	files := float64(w.trees * w.in.treeFiles)
	w.Do(eachTree(func(dir string) error { return os.Mkdir(dir, 0o755) }))
	stop := w.count(unpackAsks, requests)
	w.Record(unpack, w.Seconds(eachTree(func(dir string) error { return rig.Run("tar", "-C", dir, "-xf", w.in.tarball) }), w.protect))
	stop(files)
	w.cold()
	stop = w.count(readAsks, requests)
	w.Record(readSmall, w.Seconds(eachTree(readTree)))
	stop(files)
	w.Do(w.settle)
}

// videoCopies is how many films make up the plan's size.
const videoCopies = 8

func (w workload) video() {
	written, stored := w.diskBytes()
	w.Record(video, rate(videoCopies*w.in.videoSize, w.Seconds(func() (err error) {
		for i := 0; i < videoCopies && err == nil; i++ {
			err = rig.Run("cp", w.in.video, numbered(w.MountPoint(), "film", i))
		}
		return err
	}, w.settle)))
	if nowWritten, nowStored := w.diskBytes(); nowStored > stored {
		w.Record(videoWritten, float64(nowWritten-written)/float64(nowStored-stored))
	}
	w.clear("film*")
}

// diskBytes returns what apprfs has written, and what its disks hold.
func (w workload) diskBytes() (written, stored int64) {
	if a, ok := w.system.(*apprfs); ok {
		return a.Usage(w.Trial).Written, w.Stored(a.Disks...)
	}
	return 0, 0
}

// finish records what is known only at the end.
func (w workload) finish() {
	if a, ok := w.system.(*apprfs); ok {
		a.stop()
		w.Record(memory, a.peak)
	}
}
