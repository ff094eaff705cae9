package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

func scaleCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "scale", Short: "A million files in one directory, beside a tenth as many"}
	files := cmd.Flags().Int("files", 1_000_000, "how many files the larger pool holds")
	return rig.Attach(cmd, rig.Rig{Dir: "/var/tmp", Rounds: 1}, func(r *rig.Rig) error {
		if *files < 100 {
			return errors.New("--files must be at least 100")
		}
		var contenders []rig.Contender
		for _, n := range []int{*files / 10, *files} {
			for _, c := range r.EachBuild(func(t *rig.Trial, build rig.Build) { measureScale(t, build, n) }) {
				c.Name += fmt.Sprintf(", %d files", n)
				contenders = append(contenders, c)
			}
		}
		table, err := r.Compare(contenders)
		if err == nil {
			table.Print("One directory")
		}
		return err
	})
}

func measureScale(t *rig.Trial, build rig.Build, files int) {
	p := t.NewPool(build)
	stop := func(peak rig.Measure) {
		t.Record(peak, p.Usage(t).Peak)
		t.Do(p.Stop, func() error { return rig.Evict(append([]string{p.State}, p.Disks...)...) })
	}
	t.Do(p.Start)
	t.Record("Create, write and sync, s", t.Seconds(func() error { return createFiles(p.Mount, files) }, p.Sync))
	stop("Peak resident while creating, MiB")

	var marks []mark
	t.Record("Mount after a clean stop, s", t.Seconds(p.Start))
	t.Record("List the directory, s", t.Seconds(func() (err error) {
		marks, err = list(p.Mount, files)
		return err
	}))
	stop("Peak resident while listing, MiB")

	t.Do(func() error { return os.RemoveAll(p.State) })
	t.Record("Mount with the index rebuilt, s", t.Seconds(p.Start))
	t.Record("Resume that listing at 1000 offsets, s", t.Seconds(func() error { return resume(p.Mount, marks) }))
	t.Do(func() error { return checkFiles(p.Mount, marks) })
	stop("Peak resident while rebuilding, MiB")
}

// creators is how many threads make small files.
const creators = 4

func content(name string) []byte { return bytes.Repeat([]byte(name), 8) }

func createFiles(dir string, files int) error {
	return inParallel(creators, func(first int) (err error) {
		for i := first; i < files && err == nil; i += creators {
			name := fmt.Sprintf("file-%07d.txt", i)
			err = createFile(filepath.Join(dir, name), content(name))
		}
		return err
	})
}

// createFile avoids package os, which spends further system calls on each file that it opens.
func createFile(path string, data []byte) error {
	fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o644)
	if err != nil {
		return fmt.Errorf("creating %s: %w", path, err)
	}
	_, err = unix.Write(fd, data)
	return errors.Join(err, unix.Close(fd))
}

func checkFiles(dir string, marks []mark) error {
	for _, m := range marks {
		if b, err := os.ReadFile(filepath.Join(dir, m.next)); err != nil {
			return err
		} else if !bytes.Equal(b, content(m.next)) {
			return fmt.Errorf("%s holds the wrong bytes", m.next)
		}
	}
	return nil
}
