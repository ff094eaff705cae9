package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "How quickly a large pool reports its status, and what it costs while idle, beside an empty one"}
	files := cmd.Flags().Int("files", 1_000_000, "files of 1000 bytes in the large pool")
	idle := cmd.Flags().Duration("idle", 15*time.Second, "how long the idle daemon is watched")
	return rig.Attach(cmd, rig.Rig{Dir: "/var/tmp", Rounds: 1}, func(r *rig.Rig) error {
		if *files < 1 || *idle <= 0 {
			return errors.New("--files and --idle must be above 0")
		}
		var contenders []rig.Contender
		for _, n := range []int{0, *files} {
			for _, c := range r.EachBuild(func(t *rig.Trial, build rig.Build) { measureStatus(t, build, n, *idle) }) {
				c.Name += fmt.Sprintf(", %d files", n)
				contenders = append(contenders, c)
			}
		}
		table, err := r.Compare(contenders)
		if err == nil {
			table.Print("Status")
		}
		return err
	})
}

func measureStatus(t *rig.Trial, build rig.Build, files int, idle time.Duration) {
	p := t.NewPool(build, "--http", "0")
	t.Do(p.Start, func() error { return fillFolders(p.Mount, files) }, p.Settle, p.Stop)

	t.Do(p.Start, pause(idle/3)) // for the work that follows any mount
	before := p.Usage(t)
	t.Do(pause(idle))
	after := p.Usage(t)
	t.Record("Idle: resident memory, MiB", after.Resident)
	t.Record("Idle: % of a core", 100*(after.CPU-before.CPU).Seconds()/idle.Seconds())

	timeAnswers(t, p, "Healthy", func(samples int, _ rig.Status) bool { return samples == 20 })
	if files > 0 {
		t.Do(func() error { return os.RemoveAll(p.Disks[0]) }, makeDirs(p.Disks[0]))
		timeAnswers(t, p, "From a disk's loss until it is rebuilt", func(samples int, s rig.Status) bool { return samples > 1 && s.Healthy() })
	}
}

func pause(d time.Duration) rig.Step {
	return func() error {
		time.Sleep(d)
		return nil
	}
}

func fillFolders(dir string, files int) error {
	const perFolder = 1000
	data := bytes.Repeat([]byte("x"), 1000)
	return inParallel(creators, func(first int) (err error) {
		for start := first * perFolder; start < files && err == nil; start += creators * perFolder {
			folder := numbered(dir, "folder", start)
			err = os.Mkdir(folder, 0o755)
			for i := start; i < min(start+perFolder, files) && err == nil; i++ {
				err = createFile(numbered(folder, "file", i), data)
			}
		}
		return err
	})
}

// timeAnswers asks for the status and the page, over and over until it has enough samples.
func timeAnswers(t *rig.Trial, p *rig.Pool, when string, enough func(samples int, last rig.Status) bool) {
	var command, page []float64
	var status rig.Status
	for len(command) == 0 || !t.Failed() && !enough(len(command), status) {
		command = append(command, 1000*t.Seconds(func() (err error) {
			status, err = p.Status()
			return err
		}))
		page = append(page, 1000*t.Seconds(func() error { return fetch(status.Page) }))
		t.Do(pause(50 * time.Millisecond))
	}
	t.Record(rig.Measure(when+": `apprfs status`, median, ms"), rig.Median(command))
	t.Record(rig.Measure(when+": `apprfs status`, worst, ms"), slices.Max(command))
	t.Record(rig.Measure(when+": page, median, ms"), rig.Median(page))
	t.Record(rig.Measure(when+": page, worst, ms"), slices.Max(page))
}

func fetch(url string) error {
	resp, err := http.Get(url)
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, resp.Body)
	if resp.StatusCode != http.StatusOK {
		err = errors.New("the page answered " + resp.Status)
	}
	return errors.Join(err, resp.Body.Close())
}
