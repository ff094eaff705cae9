package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

const (
	fourReaders rig.Measure = "Four readers of different files, MB/s"
	rebuild     rig.Measure = "Rebuild one disk, MB/s"
	rebuildRun  rig.Measure = "Rebuild once the pool is mounted, MB/s"
	scrub       rig.Measure = "Scrub, raw MB/s"
	filmRead    rig.Measure = "Film: read cold, MB/s"
	besideFilm  rig.Measure = "Other data in the film's pool: read cold, MB/s"

	ddColumn = "plain dd"
)

var (
	disksParts   = []string{"stream", "readers", "crowd", "scrub", "rebuild", "busy", "synced", "tree"}
	disksSystems = []string{"dd", "btrfs", "xfs", "ext4"}
)

type hardDisks struct {
	plan
	systems, devices []string
	erase            bool
	film             string
	filmFlags        []string

	filmSize int64
	// drives returns those of a trial.
	drives func(*rig.Trial) drives
}

func disksCommand() *cobra.Command {
	var h hardDisks
	cmd := &cobra.Command{
		Use:   "disks",
		Short: "Six hard disks, simulated or real, beside btrfs raid6 and plain dd",
		Long: "Measure apprfs at parity 2 on XFS and ext4, and count the drives' seeks and flushes. It needs root, and drops the machine's caches.\n" +
			"Simulated drives keep their data in memory and share the processors, so trust no run in which dd reads under 950 MB/s.",
	}
	h.addFlags(cmd, disksParts)
	cmd.Flags().StringSliceVar(&h.systems, "systems", disksSystems, "the columns; xfs and ext4 are apprfs on those")
	cmd.Flags().StringArrayVar(&h.devices, "device", nil, "real block `device` in place of a simulated one; give six, and --erase")
	cmd.Flags().BoolVar(&h.erase, "erase", false, "agree that everything on the devices is destroyed")
	cmd.Flags().StringVar(&h.film, "film", "", "video `file` to write, settle and read as well, in a new pool with the default settings")
	cmd.Flags().StringArrayVar(&h.filmFlags, "film-flag", nil, "`flag` of apprfs mount for that pool, such as --sketch=off; may be repeated")
	return rig.Attach(cmd, rig.Rig{Dir: "/dev/shm", Rounds: 3}, h.run)
}

func (h *hardDisks) run(r *rig.Rig) error {
	if err := checkChoices("--systems", h.systems, disksSystems); err != nil {
		return err
	}
	if h.film != "" {
		info, err := os.Stat(h.film)
		if err != nil {
			return err
		}
		h.filmSize = info.Size()
	}
	if err := h.chooseDrives(); err != nil {
		return err
	}
	if err := h.prepare(r, disksParts); err != nil {
		return err
	}
	var contenders []rig.Contender
	var ours []string
	for _, choice := range h.systems {
		switch choice {
		case "dd":
			contenders = append(contenders, rig.Contender{Name: ddColumn, Run: h.dd})
		case "btrfs":
			contenders = append(contenders, rig.Contender{Name: btrfsColumn, Run: h.btrfs})
		default:
			for _, c := range r.EachBuild(func(t *rig.Trial, build rig.Build) { h.apprfs(t, build, choice) }) {
				c.Name += " on " + choice
				contenders = append(contenders, c)
				ours = append(ours, c.Name)
			}
		}
	}
	table, err := r.Compare(contenders)
	if err != nil {
		return err
	}
	table.Print("Six hard disks")
	printRatios("Speed", table, ours, disksRatios)
	return nil
}

func (h *hardDisks) chooseDrives() error {
	if len(h.devices) == 0 {
		size := 4<<30 + h.size() + h.filmSize
		expected := 1<<30 + h.size()*7/4 // with parity, and one disk's share again for its rebuild
		if h.film != "" {
			expected += (h.filmSize + h.size()) * 2
		}
		h.drives = func(t *rig.Trial) drives { return simulatedDrives(t, size, expected) }
		return nil
	}
	if !h.erase {
		return fmt.Errorf("this destroys everything on %q; to go on, add --erase", h.devices)
	}
	named, err := realDrives(h.devices)
	h.drives = func(*rig.Trial) drives { return named }
	return err
}

var disksRatios = []ratio{
	speedRatio("Write, against dd", write, ddColumn),
	speedRatio("Cold read, against dd", read, ddColumn),
	speedRatio("Four readers, against btrfs", fourReaders, btrfsColumn),
	speedRatio("Scrub, against dd", scrub, ddColumn),
	speedRatio("Rebuild, against dd", rebuild, ddColumn),
	speedRatio("Rebuild once mounted, against dd", rebuildRun, ddColumn),
	speedRatio("Random synced writes, against btrfs", randomWrite, btrfsColumn),
	timeRatio("Reading the tree, against btrfs", readSmall, btrfsColumn),
	ownRatio("Reading the film, against other data in its pool", filmRead, besideFilm),
	ownRatio("Reading the film, against other data at parity 2", filmRead, read),
}

// dd finds the limits: what the bare drives move together, less the share of parity for a write, and what one of
// them takes for a rebuild. Each is the best of three, since a virtual machine is slow to supply new memory.
func (h *hardDisks) dd(t *rig.Trial) {
	d := h.drives(t)
	mib := h.mib / dataDisks
	all := func(arguments func(device string) []string) (best float64) {
		for range 3 {
			best = max(best, rate(rig.DiskCount*mib<<20, t.Seconds(func() error {
				return inParallel(rig.DiskCount, func(i int) error {
					return rig.Run("dd", append(arguments(d.devices[i]), "bs=1M", fmt.Sprint("count=", mib))...)
				})
			})))
		}
		return best
	}
	writing := all(func(device string) []string {
		return []string{"if=/dev/zero", "of=" + device, "oflag=direct", "conv=fsync"}
	})
	reading := all(func(device string) []string { return []string{"if=" + device, "of=/dev/null", "iflag=direct"} })
	t.Record(write, writing*dataDisks/rig.DiskCount)
	t.Record(read, reading)
	t.Record(scrub, reading)
	t.Record(rebuild, writing/rig.DiskCount)
	t.Record(rebuildRun, writing/rig.DiskCount)
}

func (h *hardDisks) btrfs(t *rig.Trial) {
	d := h.drives(t)
	w := diskWorkload{workload{t, &h.plan, startBtrfs(t, d.devices)}, d}
	w.streams()
	w.smallIO()
	h.copyFilm(w)
}

func (h *hardDisks) apprfs(t *rig.Trial, build rig.Build, filesystem string) {
	d := h.drives(t)
	t.Do(func() error {
		return inParallel(rig.DiskCount, func(i int) error { return makeFilesystem(filesystem, d.devices[i]) })
	})
	for i, device := range d.devices {
		mount(t, device, t.DiskDirs()[i], filesystem, "")
	}
	a := startApprfs(t, build, "--parity", "2", "--sketch", "off")
	w := diskWorkload{workload{t, &h.plan, a}, d}
	w.streams()
	w.upkeep(a, filesystem)
	w.crowd(a)
	w.smallIO()
	w.finish()
	if h.film == "" {
		return
	}
	for _, dir := range append(slices.Clone(a.Disks), a.State) {
		t.Do(rig.Command("find", dir, "-mindepth", "1", "-delete"))
	}
	w.system = startApprfs(t, build, h.filmFlags...)
	h.copyFilm(w)
}

func (h *hardDisks) copyFilm(w diskWorkload) {
	if h.film == "" {
		return
	}
	path := w.path(filepath.Base(h.film))
	w.Do(func() error { return readFile(h.film, 0, aligned(chunk), nil) }) // into the page cache
	done := w.drives.during(w.Trial, func() {
		writing := w.Seconds(rig.Command("dd", "if="+h.film, "of="+path, "bs=1M", "conv=fsync"), w.protect)
		w.Record("Film: write with fsync, MB/s", rate(h.filmSize, writing))
		w.Record("Film: from then until settled, s", w.Seconds(w.settle))
	})
	w.Record("Film: bytes written to the drives, per byte", float64(done.Written)/float64(h.filmSize))
	w.cold()
	done = w.drives.during(w.Trial, func() {
		w.Record(filmRead, rate(h.filmSize, w.Seconds(func() error { return readFile(path, 0, aligned(chunk), nil) })))
	})
	w.Record("Film: bytes read from the drives, per byte", float64(done.Read)/float64(h.filmSize))
	if w.drives.countsSeeks {
		w.Record("Seeks per GiB, reading the film", float64(done.Seeks)*(1<<30)/float64(h.filmSize))
	}
	w.writeStream("beside")
	w.cold()
	w.counted(besideFilm, "reading beside the film", func() float64 { return w.readStream("beside") })
}
