package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

const (
	homeRead    rig.Measure = "Read a film cold, MB/s"
	decodedRead rig.Measure = "Read it with its disk dead, MB/s"
)

type homeDisks struct {
	inputs
	films, mib int64
	systems    []string
}

// homeSystems holds the flags of each column.
var homeSystems = map[string][]string{
	"home":          {"--video-placement", "home", "--spare-parity", "on"},
	"striped":       {"--video-placement", "striped", "--spare-parity", "on"},
	"home-floor":    {"--video-placement", "home", "--spare-parity", "off"},
	"striped-floor": {"--video-placement", "striped", "--spare-parity", "off"},
}

func homesCommand() *cobra.Command {
	var h homeDisks
	cmd := &cobra.Command{
		Use:   "homes",
		Short: "Films on their home disks, beside striped ones and plain dd",
		Long:  "Copy films to six simulated hard disks with XFS, and settle, read, delete and rebuild. It needs root, and drops the machine's caches.",
	}
	all := []string{"home", "striped", "home-floor", "striped-floor"}
	cmd.Flags().Int64Var(&h.films, "films", 12, "how many")
	cmd.Flags().Int64Var(&h.mib, "size", 256, "of each, in MiB")
	cmd.Flags().StringSliceVar(&h.systems, "systems", all, "the columns; those at the floor have no spare parity")
	return rig.Attach(cmd, rig.Rig{Dir: "/dev/shm", Rounds: 1}, func(r *rig.Rig) error {
		if err := checkChoices("--systems", h.systems, all); err != nil {
			return err
		} else if h.films < 2 || h.mib < 1 {
			return fmt.Errorf("%d films of %d MiB are too few or too small", h.films, h.mib)
		}
		return h.run(r)
	})
}

func (h *homeDisks) run(r *rig.Rig) error {
	if err := h.encodeVideo(r.Scratch, h.mib<<20); err != nil {
		return err
	}
	contenders := []rig.Contender{{Name: ddColumn, Run: h.dd}}
	for _, system := range h.systems {
		for _, c := range r.EachBuild(func(t *rig.Trial, build rig.Build) { h.apprfs(t, build, homeSystems[system]) }) {
			c.Name += ", " + system
			contenders = append(contenders, c)
		}
	}
	table, err := r.Compare(contenders)
	if err == nil {
		table.Print("Six hard disks")
	}
	return err
}

// dd finds the speed of one drive.
func (h *homeDisks) dd(t *rig.Trial) {
	d, count := simulatedDrives(t, 4<<30+h.videoSize, h.videoSize), fmt.Sprint("count=", h.mib)
	t.Record(rebuild, rate(h.mib<<20, t.Seconds(func() error {
		return rig.Run("dd", "if=/dev/zero", "of="+d.devices[0], "oflag=direct", "conv=fsync", "bs=1M", count)
	})))
	t.Record(homeRead, rate(h.mib<<20, t.Seconds(func() error {
		return rig.Run("dd", "if="+d.devices[0], "of=/dev/null", "iflag=direct", "bs=1M", count)
	})))
}

func (h *homeDisks) apprfs(t *rig.Trial, build rig.Build, flags []string) {
	// The drives are as large as real ones, which decides how long a home shard is.
	const driveSize = 256 << 30
	total := h.films * h.videoSize
	d := simulatedDrives(t, driveSize, 1<<30+3*total)
	t.Do(func() error {
		return inParallel(rig.DiskCount, func(i int) error { return makeFilesystem("xfs", d.devices[i]) })
	})
	for i := range d.devices {
		mount(t, d.devices[i], t.DiskDirs()[i], "xfs", "")
	}
	a := startApprfs(t, build, append([]string{"--sketch", "off", "--trash", "0"}, flags...)...)
	w := diskWorkload{workload{t, &plan{}, a}, d}
	film := func(i int64) string { return w.path(fmt.Sprintf("%d.mkv", i)) }
	written := d.during(t, func() {
		for i := range h.films {
			t.Do(rig.Command("dd", "if="+h.video, "of="+film(i), "bs=1M", "conv=fsync"))
		}
		t.Record("From the copy until settled, s", t.Seconds(a.settle))
	}).Written
	stored := t.Stored(a.Disks...)
	t.Record("Written until then, per byte", float64(written)/float64(total))
	t.Record("Stored, per byte", float64(stored)/float64(total))
	t.Record("Peak resident memory, MiB", a.Usage(t).Peak)

	t.Do(rig.Command(build.Path, "trash", "empty", a.Mount))                              // which makes a checkpoint
	checkpoints, _ := filepath.Glob(filepath.Join(a.Disks[0], "journal", "*.checkpoint")) // the pattern is valid
	t.Record("Metadata, bytes per GiB", float64(t.Stored(checkpoints...))/float64(total)*(1<<30))

	written = d.during(t, func() { t.Do(func() error { return os.Remove(film(0)) }, a.settle) }).Written
	t.Record("Deleting a film: written, per byte", float64(written)/float64(h.videoSize))
	t.Record("Deleting a film: freed, per byte", float64(stored-t.Stored(a.Disks...))/float64(h.videoSize))

	read := func(m rig.Measure) {
		t.Record(m, rate(h.videoSize, t.Seconds(func() error { return readFile(film(1), 0, aligned(chunk), nil) })))
	}
	w.cold()
	read(homeRead)
	home := homeOf(t, build, a, film(1))
	a.stop()
	all := a.Disks
	a.Disks = slices.Delete(slices.Clone(all), home, home+1)
	t.Do(rig.DropCaches, a.Start)
	read(decodedRead)
	a.Disks = all
	t.Do(a.Stop, a.Start)

	w.blankFirstDisk(a, "xfs")
	w.timeRebuild(a)
}

// homeOf returns the index of a film's home, or 0 if it has none.
func homeOf(t *rig.Trial, build rig.Build, a *apprfs, film string) int {
	var info struct{ Home string }
	t.Do(func() error {
		out, err := rig.Output(build.Path, "info", "--json", film)
		if err != nil {
			return err
		}
		return json.Unmarshal([]byte(out), &info)
	})
	return max(0, slices.Index(a.Disks, filepath.Clean(info.Home)))
}
