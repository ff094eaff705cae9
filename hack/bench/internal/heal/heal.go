// Package heal measures rebuilding, degraded reads and placement, beside the simpler methods that no command offers.
// docs/benchmarks.md gives the method.
package heal

import (
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/hack/bench/internal/rig"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// The flags.
var (
	size     int
	scratch  string
	slowdown float64
)

// Command returns the benchmark.
func Command() *cobra.Command {
	cmd := &cobra.Command{Use: "heal", Short: "Pipelined repair and placement by load, beside whole-shard repair and random placement", Args: cobra.NoArgs}
	cmd.Flags().IntVar(&size, "size", 1024, "`MiB` of data in the pool; the placement runs use a quarter")
	cmd.Flags().StringVar(&scratch, "dir", "/dev/shm", "`directory` for the disks; it needs 2.2 times --size, and should be memory")
	cmd.Flags().Float64Var(&slowdown, "slowdown", 1, "slow the disks further and scale the times back, to take the CPU out of the result")
	only := cmd.Flags().String("only", "", "run only `part`: repair or placement")
	cmd.RunE = func(*cobra.Command, []string) error {
		if size < 64 || slowdown <= 0 || !slices.Contains([]string{"", "repair", "placement"}, *only) {
			return errors.New("--size must be at least 64, --slowdown above 0, and --only repair or placement")
		}
		debug.SetMemoryLimit(pool.DefaultMemory * 3 / 4) // as the daemon does
		if *only != "placement" {
			repair()
		}
		if *only != "repair" {
			placement()
		}
		return nil
	}
	return cmd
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
	r := newPool(count, false)
	defer r.close()
	ino := r.write("data", size)
	r.throttle(true)
	healthy := timed(func() { r.read(ino, size) })
	r.kill(dead)
	degraded := timed(func() { r.read(ino, size) })
	whole := timed(func() { r.repairWhole(dead) })
	rebuild, bytes := r.rebuild(dead)
	plain := timed(func() { writeFile(r.blank("plain"), "file", bytes) })
	var usage syscall.Rusage
	rig.Check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	speed := func(d time.Duration) string { return fmt.Sprintf("%.0f MiB/s", float64(size)/d.Seconds()) }

	rig.Header(fmt.Sprintf("Eight disks, %d MiB of files", size), "apprfs", "Baseline", "Result", "Published")
	rig.Row(fmt.Sprintf("Rebuild a disk of %d MiB, against writing that as one file", bytes>>20), seconds(rebuild), seconds(plain),
		fmt.Sprintf("%.2f times", rebuild.Seconds()/plain.Seconds()), "")
	rig.Row("The same, against whole-shard repair", seconds(rebuild), seconds(whole), saving(rebuild, whole), "37% to 58% less")
	rig.Row("Read with one disk gone, against healthy", speed(degraded), speed(healthy),
		fmt.Sprintf("%.0f%%", 100*healthy.Seconds()/degraded.Seconds()), "")
	rig.Row("Peak resident memory, over all of this", "", "", fmt.Sprintf("%d MiB", usage.Maxrss>>10), "")
	fmt.Println()
}

func writeFile(d *disks.Disk, name string, bytes int64) {
	rig.Check(d.Write(name, func(w disks.Writer) error {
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
func (r *throttledPool) repairWhole(dead int) {
	id, target := rig.Must(r.Members.Member(r.path(dead))).ID, r.blank("whole")
	var all []meta.Stripe
	rig.Check(r.DB.View(func(tx *meta.Tx) error { all = tx.Stripes(0, -1); return nil }))
	r.Store.Trim()
	buf := make([]byte, stripe.FullShard)
	rig.Check(target.Write("shards", func(w disks.Writer) error {
		for _, s := range all {
			if !slices.Contains(s.Disks, id) {
				continue
			}
			r.Store.Prefetch(s.Record, 0, s.Length)
			for off := int64(0); off < s.Length; off += int64(len(buf)) {
				rig.Check(r.Store.ReadAt(s.Record, buf[:min(int64(len(buf)), s.Length-off)], off))
			}
			for left := s.ShardSize(); left > 0; left -= int64(len(noise)) {
				rig.Check(w.Write(noise[:min(left, int64(len(noise)))]))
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
	mib := size / 4
	r := newPool(count, random)
	defer r.close()
	for i := 0; i < count; i += 3 {
		r.spindle(r.path(i)).outside.Store(load)
	}
	r.throttle(true)
	// Load is learnt from latency here, so the pool must have seen its disks work.
	r.write("first", 32)
	rig.Check(r.Remove(meta.Root, "first", false))
	rig.Check(r.Commits.Reclaim())
	var ino meta.Ino
	p.write = timed(func() { ino = r.write("data", mib) })
	p.read = timed(func() { r.read(ino, mib) })
	p.overhead = float64(rig.Must(r.Info.Describe(ino, false)).StoredBytes) / float64(mib<<20)
	r.kill(dead)
	p.repair, _ = r.rebuild(dead)
	return p
}

func placement() {
	rig.Header(fmt.Sprintf("Twelve disks, four loaded, %d MiB", size/4), "By load", "Random", "Result", "Published")
	for _, load := range []int64{90, 50} {
		ours, random := placeUnder(load, false), placeUnder(load, true)
		line := func(what string, a, b time.Duration, published string) {
			rig.Row(fmt.Sprintf("%d%% load: %s", load, what), seconds(a), seconds(b), saving(a, b), published)
		}
		line("write", ours.write, random.write, "")
		line("read", ours.read, random.read, map[int64]string{50: "57% less"}[load])
		line("repair", ours.repair, random.repair, "")
		rig.Row(fmt.Sprintf("%d%% load: bytes stored per byte", load), fmt.Sprintf("%.2f", ours.overhead), fmt.Sprintf("%.2f", random.overhead), "", "")
	}
}
