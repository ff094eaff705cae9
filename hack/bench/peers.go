package main

import (
	"errors"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

// The columns beside those of the builds.
const (
	btrfsColumn    = "btrfs raid6"
	snapraidColumn = "mergerfs + SnapRAID"
	plainColumn    = "plain files"
)

var peersParts = []string{"big", "mixed", "tree", "video", "counts"}

type peers struct {
	plan
	systems []string
	aged    bool
}

func peersCommand() *cobra.Command {
	var p peers
	cmd := &cobra.Command{
		Use:   "peers",
		Short: "Streams, random I/O, small files and video, beside btrfs, mergerfs with SnapRAID, and plain files",
		Long:  "Measure apprfs beside its peers, on tmpfs and then on disk, or only in --dir. It needs root, and drops the machine's caches.",
	}
	p.addFlags(cmd, peersParts)
	cmd.Flags().StringSliceVar(&p.systems, "systems", []string{"apprfs", "defaults", "btrfs", "mergerfs", "limit"}, "the columns; 128M is one more")
	cmd.Flags().BoolVar(&p.aged, "aged", false, "first age each filesystem by random overwrites and deletes")
	return rig.Attach(cmd, rig.Rig{Rounds: 3}, p.run)
}

func (p *peers) run(r *rig.Rig) error {
	if err := checkChoices("--systems", p.systems, []string{"apprfs", "defaults", "128M", "btrfs", "mergerfs", "limit"}); err != nil {
		return err
	}
	if err := p.prepare(r, peersParts); err != nil {
		return err
	}
	places := []string{r.Dir}
	if r.Dir == "" {
		places = []string{"/dev/shm", "/var/tmp"}
	}
	for _, r.Dir = range places {
		table, err := r.Compare(p.contenders(r.Builds))
		if err != nil {
			return err
		}
		storage := storageOf(r.Dir)
		table.Print("On " + storage)
		var columns []string
		for _, build := range r.Builds {
			columns = append(columns, atParity2(build))
		}
		printRatios("Speed on "+storage, table, columns, peersRatios)
	}
	return nil
}

func storageOf(dir string) string {
	var st unix.Statfs_t
	if unix.Statfs(dir, &st) == nil && st.Type == unix.TMPFS_MAGIC {
		return "tmpfs"
	}
	return "disk"
}

func atParity2(build rig.Build) string { return build.Name + ", parity 2" }

func (p *peers) contenders(builds []rig.Build) (all []rig.Contender) {
	add := func(choice, column string, run func(*rig.Trial)) {
		if slices.Contains(p.systems, choice) {
			all = append(all, rig.Contender{Name: column, Run: run})
		}
	}
	for _, build := range builds {
		with := func(flags ...string) func(*rig.Trial) {
			return func(t *rig.Trial) { p.work(t, startApprfs(t, build, append(flags, "--sketch", "off")...)) }
		}
		add("apprfs", atParity2(build), with("--parity", "2"))
		add("defaults", build.Name+", defaults", with())
		add("128M", build.Name+", `--memory 128M`", with("--parity", "2", "--memory", "128M"))
	}
	add("btrfs", btrfsColumn, func(t *rig.Trial) { p.work(t, startBtrfs(t, loopDevices(t, 4<<30+p.size()))) })
	add("mergerfs", snapraidColumn, func(t *rig.Trial) { p.work(t, startSnapraid(t)) })
	add("limit", plainColumn, p.plainFiles)
	return all
}

func (p *peers) work(t *rig.Trial, s system) {
	w := workload{t, &p.plan, s}
	if p.aged {
		t.Do(func() error { return age(t.MountPoint(), p.size()) }, s.settle)
	}
	alone := 0.0
	if p.has("big") {
		alone = w.big()
	}
	if p.has("mixed") {
		w.mixed(alone)
	}
	if p.has("tree") {
		w.tree(fuseRequests)
	}
	if p.has("video") {
		w.video()
	}
	if p.has("counts") {
		w.counts()
	}
	w.finish()
}

// plainFiles moves the raw bytes of a 4 + 2 stripe, all at once, both through the page cache and around it.
func (p *peers) plainFiles(t *rig.Trial) {
	var writing, reading float64
	files := t.DiskDirs()
	for _, flags := range []int{0, unix.O_DIRECT} {
		t.Do(rig.DropCaches)
		writing = max(writing, rate(p.size(), t.Seconds(func() error {
			return inParallel(len(files), func(i int) error { return writeFile(files[i], p.size()/dataDisks, flags) })
		})))
		t.Do(rig.DropCaches)
		reading = max(reading, rate(p.size(), t.Seconds(func() error {
			return inParallel(dataDisks, func(i int) error { return readFile(files[i], flags, aligned(chunk), nil) })
		})))
		t.Do(func() (err error) {
			for _, file := range files {
				err = errors.Join(err, os.Remove(file))
			}
			return err
		})
	}
	t.Record(write, writing)
	t.Record(read, reading)
}

var peersRatios = []ratio{
	speedRatio("Write, against btrfs", write, btrfsColumn),
	speedRatio("Write, against plain files", write, plainColumn),
	speedRatio("Write, against mergerfs + SnapRAID", write, snapraidColumn),
	speedRatio("Cold read, against btrfs", read, btrfsColumn),
	ownRatio("Read with two disks gone, against healthy", readDegraded, read),
	{"Twelve streams, against one at a time", func(t *rig.Table, ours string) float64 { return t.Median(ours, mixedShare) / 100 }},
	speedRatio("Random reads, against btrfs", randomRead, btrfsColumn),
	speedRatio("Random synced writes, against btrfs", randomWrite, btrfsColumn),
	timeRatio("Unpacking, against mergerfs + SnapRAID", unpack, snapraidColumn),
	timeRatio("Reading the tree, against mergerfs", readSmall, snapraidColumn),
	speedRatio("Video until split, against btrfs", video, btrfsColumn),
}
