package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

const chunk = 1 << 20

// aligned returns a buffer of noise that O_DIRECT accepts.
func aligned(n int) []byte {
	b := make([]byte, max(n, 64<<10))[:n]
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // it cannot fail
	return b
}

func writeFile(path string, size int64, flags int) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|flags, 0o644)
	if err != nil {
		return err
	}
	buf := aligned(chunk)
	for done := int64(0); done < size && err == nil; done += chunk {
		_, err = f.Write(buf)
	}
	return errors.Join(err, f.Sync(), f.Close())
}

// readFile notes its slowest read in worst, if that is given.
func readFile(path string, flags int, buf []byte, worst *time.Duration) error {
	f, err := os.OpenFile(path, os.O_RDONLY|flags, 0)
	if err != nil {
		return err
	}
	for err == nil {
		began := time.Now()
		_, err = f.Read(buf)
		if worst != nil {
			*worst = max(*worst, time.Since(began))
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return errors.Join(err, f.Close())
}

func inParallel(n int, fn func(i int) error) error {
	var group errgroup.Group
	for i := range n {
		group.Go(func() error { return fn(i) })
	}
	return group.Wait()
}

func numbered(dir, name string, i int) string { return filepath.Join(dir, fmt.Sprint(name, i)) }

type tally struct {
	calls int64
	took  time.Duration
}

// random makes 4 KiB reads, or writes with an fsync each, for a while.
func random(path string, size int64, write bool, span time.Duration) (tally, error) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return tally{}, err
	}
	rng, buf, began, n := rand.New(rand.NewPCG(1, 2)), aligned(4096), time.Now(), int64(0)
	// Beyond a tenth of the pages, too many reads would find theirs cached.
	for ; err == nil && time.Since(began) < span && n < size/4096/10; n++ {
		if off := rng.Int64N(size/4096) * 4096; !write {
			_, err = f.ReadAt(buf, off)
		} else if _, err = f.WriteAt(buf, off); err == nil {
			err = f.Sync()
		}
	}
	return tally{n, time.Since(began)}, errors.Join(err, f.Close())
}

func readTree(root string) error {
	buf := aligned(128 << 10)
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil {
			_, err = entry.Info()
		}
		if err == nil && entry.Type().IsRegular() {
			err = readFile(path, unix.O_NONBLOCK, buf, nil) // the flag spares Go's attempt to poll the file
		}
		return err
	})
}

// age overwrites and deletes at random, and leaves about half of what it wrote.
func age(dir string, size int64) error {
	const files = 256
	rng, buf := rand.New(rand.NewPCG(3, 4)), aligned(chunk)
	for i := range files {
		if err := writeFile(numbered(dir, "old", i), size/files, 0); err != nil {
			return err
		}
	}
	for range size / chunk {
		f, err := os.OpenFile(numbered(dir, "old", rng.IntN(files)), os.O_WRONLY, 0)
		if err == nil {
			_, err = f.WriteAt(buf[:1+rng.IntN(chunk)], rng.Int64N(size/files))
			err = errors.Join(err, f.Close())
		}
		if err != nil {
			return err
		}
	}
	for _, i := range rng.Perm(files)[:files/2] {
		if err := os.Remove(numbered(dir, "old", i)); err != nil {
			return err
		}
	}
	return nil
}
