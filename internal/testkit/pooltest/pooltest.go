// Package pooltest runs a pool and its jobs in process, on fake disks, for tests and benchmarks.
package pooltest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"path"
	"strings"
	"syscall"
	"testing"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend"
	"github.com/apprfs/apprfs/internal/tend/repair"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

// Rig is one pool. By default nothing happens in the background, and the index is in memory.
type Rig struct {
	T    testing.TB
	Rack *fakedisk.Rack
	// Options and JobOptions apply from the next Open.
	Options    pool.Options
	JobOptions tend.Options
	// Pool and Jobs are nil while the pool is closed.
	Pool *pool.Pool
	Jobs *tend.Jobs
}

// Quiet returns a log that keeps nothing.
func Quiet() *logrus.Logger {
	log := logrus.New()
	log.SetOutput(io.Discard)
	return log
}

// Long leaves a test out of `make quick`. It is for those that take a second or more.
func Long(t testing.TB) {
	if testing.Short() {
		t.Skip("it takes long")
	}
}

// Noise returns n bytes that depend only on the seed.
func Noise(seed uint64, n int) []byte {
	var key [32]byte
	copy(key[:], fmt.Sprint(seed))
	b := make([]byte, n)
	_, _ = rand.NewChaCha8(key).Read(b) // it cannot fail
	return b
}

// New returns a rig with empty disks /d1, /d2... Small disks make small stripes: a shard is at most 1/64 of one.
func New(t testing.TB, disks int, capacity int64) *Rig {
	r := &Rig{
		T: t, Rack: fakedisk.New(),
		Options:    pool.Options{Create: pool.IfBlank, Log: Quiet(), Manual: true},
		JobOptions: tend.Options{RepairDelay: repair.DefaultDelay, Manual: true},
	}
	for i := range disks {
		r.Options.Paths = append(r.Options.Paths, fmt.Sprintf("/d%d", i+1))
		r.Rack.Insert(r.Options.Paths[i], capacity)
	}
	t.Cleanup(func() {
		r.Abandon()
		*r = Rig{} // package testing keeps this function, and with it the disks, until all parallel tests have ended
	})
	return r
}

// On returns a closed rig with the same options on other disks, such as those that a power cut leaves. The
// caller closes it.
func (r *Rig) On(rack *fakedisk.Rack) *Rig {
	return &Rig{T: r.T, Rack: rack, Options: r.Options, JobOptions: r.JobOptions}
}

// Must ends the test on an error.
func (r *Rig) Must(err error) {
	r.T.Helper()
	if err != nil {
		r.T.Fatal(err)
	}
}

// TryOpen opens or creates the pool.
func (r *Rig) TryOpen() (err error) {
	r.Options.Open = r.Rack.Open
	if r.Pool, err = pool.Open(r.Options); err == nil {
		r.Jobs = tend.Start(r.Pool, r.JobOptions)
	}
	return err
}

// Open is TryOpen that must succeed.
func (r *Rig) Open() *Rig {
	r.T.Helper()
	r.Must(r.TryOpen())
	return r
}

// TryClose closes the pool, if it is open.
func (r *Rig) TryClose() error {
	p, t := r.Pool, r.Jobs
	r.Pool, r.Jobs = nil, nil
	if p == nil {
		return nil
	}
	t.Stop()
	return p.Close()
}

// Close is TryClose that must succeed.
func (r *Rig) Close() { r.T.Helper(); r.Must(r.TryClose()) }

// Abandon closes a pool whose fate no longer matters.
func (r *Rig) Abandon() { _ = r.TryClose() }

// Reopen closes the pool and opens it again.
func (r *Rig) Reopen() { r.T.Helper(); r.Close(); r.Open() }

// Settle does all background work.
func (r *Rig) Settle() { r.T.Helper(); r.Must(r.Jobs.Settle(context.Background())) }

// Find follows a path from the root.
func (r *Rig) Find(name string) (n *meta.Inode, err error) {
	n, err = r.Pool.Stat(meta.Root)
	for part := range strings.SplitSeq(name, "/") {
		if err == nil && part != "" && part != "." {
			n, err = r.Pool.Lookup(n.Ino, part)
		}
	}
	return n, err
}

// Ino returns the number of a file that must exist.
func (r *Rig) Ino(name string) meta.Ino {
	r.T.Helper()
	n, err := r.Find(name)
	r.Must(err)
	return n.Ino
}

// Make returns the inode at a path, and creates it and its directories if need be.
func (r *Rig) Make(name string, mode uint32) (*meta.Inode, error) {
	n, err := r.Find(name)
	if !errors.Is(err, pool.ErrNotFound) {
		return n, err
	}
	dir, err := r.Make(path.Dir(name), syscall.S_IFDIR|0o755)
	if err != nil {
		return nil, err
	}
	return r.Pool.Make(dir.Ino, path.Base(name), pool.Node{Mode: mode})
}

// TryWrite replaces a file's content, in writes of the size that the kernel sends. It does not commit.
func (r *Rig) TryWrite(name string, data []byte) error {
	n, err := r.Make(name, syscall.S_IFREG|0o644)
	if err == nil && n.Size > 0 {
		_, err = r.Pool.SetAttr(n.Ino, pool.Change{Size: new(int64(0))})
	}
	for off := 0; off < len(data) && err == nil; off += 1 << 20 {
		_, err = r.Pool.WriteAt(n.Ino, data[off:min(off+1<<20, len(data))], int64(off), 0)
	}
	return err
}

// Write is TryWrite that must succeed.
func (r *Rig) Write(name string, data []byte) { r.T.Helper(); r.Must(r.TryWrite(name, data)) }

// Read returns a file as a program would see it.
func (r *Rig) Read(name string) ([]byte, error) {
	n, err := r.Find(name)
	if err != nil {
		return nil, err
	}
	data := make([]byte, n.Size)
	var stream content.Stream
	for off := 0; off < len(data) && err == nil; off += 1 << 20 {
		part := data[off:min(off+1<<20, len(data))]
		r.Pool.Files.ReadAhead(&stream, n.Ino, int64(off), len(part))
		_, err = r.Pool.ReadAt(n.Ino, part, int64(off))
	}
	return data, err
}

// WantExact ends the test unless the file holds just these bytes.
func (r *Rig) WantExact(name string, want []byte) {
	r.T.Helper()
	if got, err := r.Read(name); err != nil || !bytes.Equal(got, want) {
		r.T.Fatalf("%s is not exact: it has %d bytes, and %d were written (error: %v)", name, len(got), len(want), err)
	}
}

// Remove unlinks a file.
func (r *Rig) Remove(name string) {
	r.T.Helper()
	r.Must(r.Pool.Remove(r.Ino(path.Dir(name)), path.Base(name), false))
}

// Info describes a file.
func (r *Rig) Info(name string) fileinfo.Info {
	r.T.Helper()
	info, err := r.Pool.Info.Describe(r.Ino(name), true)
	r.Must(err)
	return info
}
