package main

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

// importSet is a directory to be copied into a pool.
type importSet struct{ name, source string }

func importCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "import", Short: "apprfs import beside rsync -aHAX, into the same kind of pool"}
	mib := cmd.Flags().Int64("size", 1024, "MiB of films; 0 leaves them and Go's source tree out")
	files := cmd.Flags().Int("files", 0, "also move so many small files, half of them hard links, to measure memory")
	return rig.Attach(cmd, rig.Rig{Dir: "/var/tmp", Rounds: 3}, func(r *rig.Rig) error {
		var contenders []rig.Contender
		if *mib > 0 {
			sets, err := makeImportSets(r.Scratch, *mib<<20)
			if err != nil {
				return err
			}
			contenders = importContenders(r.Builds[0], sets)
		}
		if *files > 0 {
			contenders = append(contenders, rig.Contender{
				Name: fmt.Sprintf("import --move, %d files", *files), Run: func(t *rig.Trial) { measureManyFiles(t, r, *files) },
			})
		}
		table, err := r.Compare(contenders)
		if err == nil {
			table.Print("Until durable")
		}
		return err
	})
}

func makeImportSets(scratch string, size int64) ([]importSet, error) {
	const films = 4
	var in inputs
	tree, shelf := filepath.Join(scratch, "tree"), filepath.Join(scratch, "films")
	if err := cmp.Or(in.packTree(scratch, ""), in.encodeVideo(scratch, size/films), os.Mkdir(tree, 0o755), os.Mkdir(shelf, 0o755)); err != nil {
		return nil, err
	}
	for i := range films {
		if err := rig.Run("cp", in.video, numbered(shelf, "film", i)); err != nil {
			return nil, err
		}
	}
	return []importSet{{"Go's source tree", tree}, {"Four films", shelf}}, rig.Run("tar", "-C", tree, "-xf", in.tarball)
}

func importContenders(build rig.Build, sets []importSet) (all []rig.Contender) {
	for _, tool := range []struct {
		name    string
		command []string
		moves   bool
	}{
		{"rsync -aHAX", []string{"rsync", "-aHAX"}, false},
		{"import", []string{build.Path, "import"}, false},
		{"import --move", []string{build.Path, "import", "--move"}, true},
	} {
		all = append(all, rig.Contender{Name: tool.name, Run: func(t *rig.Trial) {
			p := t.NewPool(build, "--sketch", "off")
			t.Do(p.Start)
			for i, set := range sets {
				source := set.source
				if tool.moves {
					source += "-moved"
					t.Do(rig.Command("cp", "-a", set.source, source))
				}
				args := slices.Concat(tool.command[1:], []string{source + "/", numbered(p.Mount, "set", i)})
				t.Record(rig.Measure(set.name+", s"), t.Seconds(rig.Command(tool.command[0], args...), p.Sync))
				t.Do(rig.Command("diff", "-r", set.source, numbered(p.Mount, "set", i)), p.Settle, rig.Command("rm", "-rf", set.source+"-moved"))
			}
		}})
	}
	return all
}

// measureManyFiles has the worst case for memory: one directory of plain files, and another whose files all have further names.
func measureManyFiles(t *rig.Trial, r *rig.Rig, files int) {
	source := filepath.Join(r.Scratch, "many")
	plain, linked := filepath.Join(source, "plain"), filepath.Join(source, "linked")
	p := t.NewPool(r.Builds[0])
	t.Do(makeDirs(source, plain, linked), p.Start,
		func() error { return cmp.Or(createFiles(plain, files/2), createFiles(linked, files-files/2)) },
		rig.Command("cp", "-al", linked, filepath.Join(r.Scratch, "elsewhere")))
	move := exec.Command(r.Builds[0].Path, "import", "--move", source, p.Mount)
	move.Stdout, move.Stderr = os.Stderr, os.Stderr
	t.Record("Small files, s", t.Seconds(move.Run))
	if !t.Failed() {
		t.Record("Peak resident in the import, MiB", float64(move.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)/1024)
		t.Record("Peak resident in the daemon, MiB", p.Usage(t).Peak)
	}
	t.Do(rig.Command("rm", "-r", source, filepath.Join(r.Scratch, "elsewhere")))
}
