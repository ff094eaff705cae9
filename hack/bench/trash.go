package main

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

func trashCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "trash", Short: "rm -r of Go's source tree, with and without the trash"}
	return rig.Attach(cmd, rig.Rig{Dir: "/dev/shm", Rounds: 5}, func(r *rig.Rig) error {
		var in inputs
		if err := in.packTree(r.Scratch, ""); err != nil {
			return err
		}
		var contenders []rig.Contender
		for _, keep := range []string{"0", "7d"} {
			contenders = append(contenders, rig.Contender{Name: "--trash " + keep, Run: func(t *rig.Trial) {
				p := t.NewPool(r.Builds[0], "--trash", keep)
				tree := filepath.Join(p.Mount, "tree")
				t.Do(p.Start, func() error { return os.Mkdir(tree, 0o755) }, rig.Command("tar", "-C", tree, "-xf", in.tarball), p.Settle)
				t.Record("rm -r, s", t.Seconds(rig.Command("rm", "-r", tree), p.Sync))
			}})
		}
		table, err := r.Compare(contenders)
		if err == nil {
			table.Print("Until durable")
		}
		return err
	})
}
