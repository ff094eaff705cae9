// Package rig is what the benchmarks share: the builds under test, pools, scratch space, rounds and tables.
package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/spf13/cobra"
)

// Build is a program under test.
type Build struct {
	// Name heads its columns.
	Name, Path string
}

// Rig is one run of a benchmark.
type Rig struct {
	Builds []Build
	// Dir is where the disks go.
	Dir    string
	Rounds int
	// Scratch is a directory in memory for inputs, so that reading them costs every contender the same little.
	Scratch string

	interrupt context.Context
}

// Attach gives cmd the flags that all benchmarks of a built program share, and makes it call run. The defaults of
// Dir and Rounds are those in r.
func Attach(cmd *cobra.Command, r Rig, run func(*Rig) error) *cobra.Command {
	binaries := cmd.Flags().StringArray("binary", nil, "`program` to measure; repeat it to compare builds (default: one built from this checkout)")
	cmd.Flags().StringVar(&r.Dir, "dir", r.Dir, "`directory` for the disks and the index")
	cmd.Flags().IntVar(&r.Rounds, "rounds", r.Rounds, "turns that each contender gets; the tables give medians")
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if r.Rounds < 1 {
			return errors.New("--rounds must be at least 1")
		}
		// An interrupt only ends the trial, so that mounts and devices are still taken down.
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		r.interrupt = ctx
		if r.Scratch, err = os.MkdirTemp("/dev/shm", "apprfs-inputs-"); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(r.Scratch)) }()
		built, err := os.MkdirTemp("", "apprfs-build-") // /dev/shm may be mounted noexec
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(built)) }()
		if r.Builds, err = findBuilds(*binaries, built); err != nil {
			return err
		}
		return run(&r)
	}
	return cmd
}

// findBuilds names the binaries. If there are none, it builds one in dir.
func findBuilds(binaries []string, dir string) (builds []Build, err error) {
	if len(binaries) == 0 {
		path := filepath.Join(dir, "apprfs")
		err := Run("env", "CGO_ENABLED=0", "go", "build", "-trimpath", "-o", path, "github.com/apprfs/apprfs/cmd/apprfs")
		return []Build{{"apprfs", path}}, err
	}
	for i, name := range binaries {
		path, err := exec.LookPath(name)
		if err != nil {
			return nil, fmt.Errorf("--binary: %w", err)
		}
		if len(binaries) == 1 {
			name = "apprfs"
		} else if slices.Index(binaries, name) < i { // a build beside itself shows the noise
			name = fmt.Sprintf("%s (%d)", name, i+1)
		}
		builds = append(builds, Build{name, path})
	}
	return builds, nil
}

// Contender is a column of a table, and the work that fills it.
type Contender struct {
	Name string
	Run  func(*Trial)
}

// EachBuild makes a contender of every build.
func (r *Rig) EachBuild(run func(*Trial, Build)) (all []Contender) {
	for _, build := range r.Builds {
		all = append(all, Contender{build.Name, func(t *Trial) { run(t, build) }})
	}
	return all
}

// Compare lets the contenders take turns, so that a machine whose speed drifts favours none.
func (r *Rig) Compare(contenders []Contender) (*Table, error) {
	table := &Table{}
	for round := range r.Rounds {
		for _, c := range contenders {
			fmt.Fprintf(os.Stderr, "round %d of %d: %s\n", round+1, r.Rounds, c.Name)
			if err := r.runTrial(c, table); err != nil {
				return nil, fmt.Errorf("%s: %w", c.Name, err)
			}
		}
	}
	return table, nil
}

func (r *Rig) runTrial(c Contender, table *Table) error {
	dir, err := os.MkdirTemp(r.Dir, "apprfs-bench-")
	if err != nil {
		return err
	}
	t := &Trial{Dir: dir, column: c.Name, table: table, interrupt: r.interrupt}
	c.Run(t)
	var stuck error
	for _, undo := range slices.Backward(t.cleanups) {
		stuck = errors.Join(stuck, undo())
	}
	if stuck != nil {
		return errors.Join(t.err, stuck, fmt.Errorf("%s is left, as something may still be mounted in it", dir))
	}
	return errors.Join(t.err, os.RemoveAll(dir))
}
