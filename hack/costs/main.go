// Command costs measures what each stripe and each file adds to a pool's metadata, and to the work that goes through
// all of it. docs/scaling.md has the method, and builds on the figures.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend"
)

// figures are sizes in bytes and times in microseconds, in the order of rows.
type figures [len(rows)]float64

var rows = [...]string{
	"Checkpoint, on every disk (bytes)", "Index, in the state directory (bytes)",
	"Mount with the index rebuilt (µs)", "Writing a checkpoint (µs)", "One pass over all stripes (µs)",
}

func main() {
	dir := flag.String("dir", "/var/tmp", "`directory` for the disks and the index")
	stripes := flag.Int("stripes", 20_000, "how many stripes one pool holds")
	files := flag.Int("files", 200_000, "how many files the other holds")
	flag.Parse()
	if *stripes < 100 || *files < 100 {
		log.Fatal("-stripes and -files must be at least 100")
	}
	// So little memory makes short stripes, which have the records of full ones.
	const shortStripes, stripeLength = 5 << 20, 6 * stripe.Payload
	empty, err1 := measure(*dir, 0, 0, 0)
	byStripe, err2 := measure(*dir, shortStripes, *stripes/100, 100*stripeLength)
	byFile, err3 := measure(*dir, 0, *files, 4096)
	if err := errors.Join(err1, err2, err3); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("| Cost | For each of %d stripes | For each of %d files |\n| --- | --- | --- |\n", *stripes/100*100, *files)
	for i, name := range rows {
		fmt.Printf("| %s | %.1f | %.1f |\n", name, (byStripe[i]-empty[i])/float64(*stripes/100*100), (byFile[i]-empty[i])/float64(*files))
	}
}

func measure(scratch string, memory int64, files, size int) (f figures, err error) {
	root, err := os.MkdirTemp(scratch, "apprfs-costs-")
	if err != nil {
		return f, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(root)) }()
	quiet := logrus.New()
	quiet.SetOutput(io.Discard)
	opts := pool.Options{Create: pool.IfBlank, StateRoot: filepath.Join(root, "state"), Memory: memory, Log: quiet, Manual: true, Open: openHollow}
	for i := range 6 {
		opts.Paths = append(opts.Paths, filepath.Join(root, fmt.Sprint("disk", i)))
	}
	timed := func(row int, work func() error) error {
		defer func(began time.Time) { f[row] = float64(time.Since(began).Microseconds()) }(time.Now())
		return work()
	}
	var p *pool.Pool
	open := func() (err error) { p, err = pool.Open(opts); return err }
	for _, step := range []func() error{
		open,
		func() error { return errors.Join(fill(p, files, size), p.Commit(), p.Checkpoint(), p.Close()) },
		func() error { opts.Memory = 0; return os.RemoveAll(opts.StateRoot) },
		func() error { return timed(2, open) },
		func() error { f[0] = float64(p.DB.Size().Checkpoint); return p.Close() },
		func() error {
			return filepath.Walk(opts.StateRoot, func(_ string, info fs.FileInfo, err error) error {
				if err == nil {
					f[1] += float64(info.Size())
				}
				return err
			})
		},
		open,
		func() error {
			t := tend.Start(p, tend.Options{Manual: true})
			defer t.Stop()
			return timed(4, func() error { return t.Damaged(context.Background(), nil) })
		},
		func() error { return errors.Join(timed(3, p.Checkpoint), p.Close()) },
	} {
		if err := step(); err != nil {
			return f, err
		}
	}
	return f, nil
}

func fill(p *pool.Pool, files, size int) error {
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
