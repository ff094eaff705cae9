// Command healbench measures rebuilding, degraded reads and placement on disks throttled to hard-disk speed, and
// prints Markdown tables. docs/healing.md gives the method.
package main

import (
	"flag"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

var (
	size     = flag.Int("size", 1024, "MiB of data in the pool; the placement runs use a quarter")
	scratch  = flag.String("dir", "/dev/shm", "where the disks go; it needs 2.2 times -size, and should be memory")
	slowdown = flag.Float64("slowdown", 1, "slow the disks further and scale the times back, to take the CPU out of the result")
	only     = flag.String("only", "", "run only `part`: repair or placement")
)

func main() {
	flag.Parse()
	if *size < 64 || *slowdown <= 0 || flag.NArg() > 0 || !slices.Contains([]string{"", "repair", "placement"}, *only) {
		fmt.Fprintln(os.Stderr, "healbench: -size must be at least 64, -slowdown above 0, and -only repair or placement")
		os.Exit(2)
	}
	debug.SetMemoryLimit(pool.DefaultMemory * 3 / 4) // as the daemon does
	if *only != "placement" {
		repair()
	}
	if *only != "repair" {
		placement()
	}
}

func row(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

func header(cells ...string) {
	row(cells...)
	row(slices.Repeat([]string{"---"}, len(cells))...)
}

func seconds(d time.Duration) string { return fmt.Sprintf("%.2f s", d.Seconds()) }

func saving(ours, theirs time.Duration) string {
	share := 100 * (1 - ours.Seconds()/theirs.Seconds())
	if share < 0 {
		return fmt.Sprintf("%.0f%% more", -share)
	}
	return fmt.Sprintf("%.0f%% less", share)
}

func repair() {
	const count, dead = 8, 2
	r := newRig(count, false)
	defer r.close()
	ino := r.write("data", *size)
	r.throttle(true)
	healthy := timed(func() { r.read(ino, *size) })
	r.kill(dead)
	degraded := timed(func() { r.read(ino, *size) })
	whole := timed(func() { r.repairWhole(dead) })
	rebuild, bytes := r.rebuild(dead)
	plain := timed(func() { writeFile(r.blank("plain"), "file", bytes) })
	var usage syscall.Rusage
	check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	speed := func(d time.Duration) string { return fmt.Sprintf("%.0f MiB/s", float64(*size)/d.Seconds()) }

	header(fmt.Sprintf("Eight disks, %d MiB of files", *size), "apprfs", "Baseline", "Result", "Target")
	row(fmt.Sprintf("Rebuild a disk of %d MiB, against writing that as one file", bytes>>20), seconds(rebuild), seconds(plain),
		fmt.Sprintf("%.2f times", rebuild.Seconds()/plain.Seconds()), "at most 1.3")
	row("The same, against whole-shard repair", seconds(rebuild), seconds(whole), saving(rebuild, whole), "37% less (published: 37% to 58%)")
	row("Read with one disk gone, against healthy", speed(degraded), speed(healthy),
		fmt.Sprintf("%.0f%%", 100*healthy.Seconds()/degraded.Seconds()), "at least 70%")
	row("Peak resident memory, over all of this", "", "", fmt.Sprintf("%d MiB", usage.Maxrss>>10), "under 256 MiB")
	fmt.Println()
}

func writeFile(d *disks.Disk, name string, bytes int64) {
	check(d.Write(name, func(w disks.Writer) error {
		for ; bytes > 0; bytes -= int64(len(noise)) {
			if err := w.Write(noise[:min(bytes, int64(len(noise)))]); err != nil {
				return err
			}
		}
		return nil
	}))
}

// repairWhole is repair without a pipeline: read a stripe's sources whole, all disks at once, then decode, then
// write the shard. It syncs only at the end, and records nothing.
func (r *rig) repairWhole(dead int) {
	id, target := must(r.Members.Member(r.path(dead))).ID, r.blank("whole")
	var all []meta.Stripe
	check(r.DB.View(func(tx *meta.Tx) error { all = tx.Stripes(0, -1); return nil }))
	r.Store.Trim()
	buf := make([]byte, stripe.FullShard)
	check(target.Write("shards", func(w disks.Writer) error {
		for _, s := range all {
			if !slices.Contains(s.Disks, id) {
				continue
			}
			r.Store.Prefetch(s.Record, 0, s.Length)
			for off := int64(0); off < s.Length; off += int64(len(buf)) {
				check(r.Store.ReadAt(s.Record, buf[:min(int64(len(buf)), s.Length-off)], off))
			}
			for left := s.ShardSize(); left > 0; left -= int64(len(noise)) {
				check(w.Write(noise[:min(left, int64(len(noise)))]))
			}
		}
		return nil
	}))
	r.Store.Trim()
}

type placed struct {
	write, read, repair time.Duration
	overhead            float64
}

func placeUnder(load int64, random bool) (p placed) {
	const count, dead = 12, 4
	mib := *size / 4
	r := newRig(count, random)
	defer r.close()
	for i := 0; i < count; i += 3 {
		r.spindle(r.path(i)).outside.Store(load)
	}
	r.throttle(true)
	// Load is learnt from latency here, so the pool must have seen its disks work.
	r.write("first", 32)
	check(r.Remove(meta.Root, "first", false))
	check(r.Reclaim())
	var ino meta.Ino
	p.write = timed(func() { ino = r.write("data", mib) })
	p.read = timed(func() { r.read(ino, mib) })
	p.overhead = float64(must(r.Info(ino, false)).StoredBytes) / float64(mib<<20)
	r.kill(dead)
	p.repair, _ = r.rebuild(dead)
	return p
}

func placement() {
	header(fmt.Sprintf("Twelve disks, four loaded, %d MiB", *size/4), "By load", "Random", "Result", "Published")
	for _, load := range []int64{90, 50} {
		ours, random := placeUnder(load, false), placeUnder(load, true)
		line := func(what string, a, b time.Duration, published string) {
			row(fmt.Sprintf("%d%% load: %s", load, what), seconds(a), seconds(b), saving(a, b), published)
		}
		line("write", ours.write, random.write, "")
		line("read", ours.read, random.read, map[int64]string{50: "57% less"}[load])
		line("repair", ours.repair, random.repair, "")
		row(fmt.Sprintf("%d%% load: bytes stored per byte", load), fmt.Sprintf("%.2f", ours.overhead), fmt.Sprintf("%.2f", random.overhead), "", "")
	}
}
