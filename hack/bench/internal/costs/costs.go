// Package costs measures what each stripe and each file adds to a pool's metadata, and to the work that goes through
// all of it. docs/benchmarks.md gives the method.
package costs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/hack/bench/internal/rig"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend"
)

// The rows. Sizes are in bytes and times in microseconds.
const (
	checkpointSize = iota
	indexSize
	rebuildTime
	checkpointTime
	passTime
)

var rows = [...]string{
	checkpointSize: "Checkpoint, on every disk (bytes)",
	indexSize:      "Index, in the state directory (bytes)",
	rebuildTime:    "Mount with the index rebuilt (µs)",
	checkpointTime: "Writing a checkpoint (µs)",
	passTime:       "One pass over all stripes (µs)",
}

// Command returns the benchmark.
func Command() *cobra.Command {
	cmd := &cobra.Command{Use: "costs", Short: "What each stripe and each file adds to the metadata", Args: cobra.NoArgs}
	dir := cmd.Flags().String("dir", "/var/tmp", "`directory` for the disks and the index")
	stripes := cmd.Flags().Int("stripes", 20_000, "how many stripes one pool holds")
	files := cmd.Flags().Int("files", 200_000, "how many files the other holds")
	cmd.RunE = func(*cobra.Command, []string) error {
		if *stripes < 100 || *files < 100 {
			return errors.New("--stripes and --files must be at least 100")
		}
		report(*dir, *stripes/100*100, *files)
		return nil
	}
	return cmd
}

func report(dir string, stripes, files int) {
	// So little memory makes short stripes, which have the records of full ones.
	const shortStripes, stripeLength = 5 << 20, 6 * stripe.Payload
	empty := measure(dir, 0, 0, 0)
	byStripe := measure(dir, shortStripes, stripes/100, 100*stripeLength)
	byFile := measure(dir, 0, files, 4096)
	rig.Header("Cost", fmt.Sprintf("For each of %d stripes", stripes), fmt.Sprintf("For each of %d files", files))
	for i, name := range rows {
		rig.Row(name, fmt.Sprintf("%.1f", (byStripe[i]-empty[i])/float64(stripes)), fmt.Sprintf("%.1f", (byFile[i]-empty[i])/float64(files)))
	}
}

func microseconds(work func()) float64 {
	began := time.Now()
	work()
	return float64(time.Since(began).Microseconds())
}

func measure(scratch string, memory int64, files, size int) (figures [len(rows)]float64) {
	root := rig.Must(os.MkdirTemp(scratch, "apprfs-bench-"))
	defer func() { rig.Check(os.RemoveAll(root)) }()
	opts := pool.Options{Create: pool.IfBlank, StateRoot: filepath.Join(root, "state"), Memory: memory, Manual: true, Open: openHollow}
	for i := range rig.DiskCount {
		opts.Paths = append(opts.Paths, filepath.Join(root, fmt.Sprint("disk", i)))
	}
	p := rig.Embed(opts, tend.Options{})
	rig.Check(errors.Join(fill(p, files, size), p.Commit(), p.Commits.Checkpoint()))
	p.Stop()

	opts.Memory = 0
	rig.Check(os.RemoveAll(opts.StateRoot))
	figures[rebuildTime] = microseconds(func() { p = rig.Embed(opts, tend.Options{}) })
	figures[checkpointSize] = float64(p.DB.Size().Checkpoint)
	p.Stop()
	rig.Check(filepath.Walk(opts.StateRoot, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			figures[indexSize] += float64(info.Size())
		}
		return err
	}))

	p = rig.Embed(opts, tend.Options{})
	defer p.Stop()
	figures[passTime] = microseconds(func() { rig.Check(p.Jobs.Census.Damaged(context.Background(), nil)) })
	figures[checkpointTime] = microseconds(func() { rig.Check(p.Commits.Checkpoint()) })
	return figures
}

func fill(p *rig.Embedded, files, size int) error {
	data := make([]byte, min(size, 1<<20))
	for i := range files {
		n, err := p.Make(meta.Root, fmt.Sprintf("IMG_%012d.jpg", i), pool.Node{Mode: syscall.S_IFREG | 0o644})
		for off := 0; off < size && err == nil; off += len(data) {
			_, err = p.WriteAt(n.Ino, data[:min(len(data), size-off)], int64(off), 0)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// hollow is a directory that throws its shards away.
type hollow struct{ disks.Backend }

func openHollow(path string, create bool) (disks.Backend, error) {
	b, err := disks.OpenDir(path, create)
	return hollow{b}, err
}

func (h hollow) Create(name string) (disks.Writer, error) {
	if strings.HasPrefix(name, stripe.Dir) {
		return void{}, nil
	}
	return h.Backend.Create(name)
}

type void struct{}

func (void) Write([]byte) error { return nil }
func (void) Sync() error        { return nil }
func (void) Close() error       { return nil }
