package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend"
)

// rig is a pool on throttled directories. Its methods panic on any error, which ends the benchmark.
type rig struct {
	*pool.Pool
	tender   *tend.Tender
	dir      string
	repaired time.Time

	mu       sync.Mutex
	spindles map[string]*spindle
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func newRig(count int, random bool) *rig {
	r := &rig{dir: must(os.MkdirTemp(*scratch, "healbench")), spindles: map[string]*spindle{}}
	log := logrus.New()
	log.SetOutput(io.Discard)
	log.AddHook(r)
	opts := pool.Options{Create: pool.Always, Log: log, Open: r.open, BlindPlacement: random, StateRoot: filepath.Join(r.dir, "state")}
	for i := range count {
		opts.Paths = append(opts.Paths, r.path(i))
	}
	r.Pool = must(pool.Open(opts))
	r.tender = tend.Start(r.Pool, tend.Options{Manual: true, RepairDelay: time.Hour})
	return r
}

func (r *rig) close() {
	r.throttle(false)
	r.tender.Stop()
	check(errors.Join(r.Close(), os.RemoveAll(r.dir)))
}

func (r *rig) path(disk int) string { return filepath.Join(r.dir, fmt.Sprint("disk", disk)) }

func (r *rig) spindle(path string) *spindle {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.spindles[path] == nil {
		r.spindles[path] = &spindle{slowdown: *slowdown, files: map[string]*extent{}}
	}
	return r.spindles[path]
}

func (r *rig) open(path string, create bool) (disks.Backend, error) {
	b, err := disks.OpenDir(path, create)
	if err != nil {
		return nil, err
	}
	return throttled{b, r.spindle(path), path}, nil
}

func (r *rig) throttle(on bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, s := range r.spindles {
		s.on.Store(on)
	}
}

var noise = func() []byte {
	b := make([]byte, 1<<20)
	must(rand.NewChaCha8([32]byte{}).Read(b))
	return b
}()

// write makes a durable file, each MiB of which starts with its number.
func (r *rig) write(name string, mib int) meta.Ino {
	ino := must(r.Make(meta.Root, name, pool.Node{Mode: syscall.S_IFREG | 0o644})).Ino
	buf := bytes.Clone(noise)
	for i := range mib {
		binary.BigEndian.PutUint64(buf, uint64(i))
		must(r.WriteAt(ino, buf, int64(i)<<20, 0))
	}
	check(r.Commit())
	r.DB.Drain()
	return ino
}

// read goes through a file as the FUSE adapter does, with nothing cached, and checks it.
func (r *rig) read(ino meta.Ino, mib int) {
	r.Store.Trim()
	var stream pool.Stream
	buf := make([]byte, len(noise))
	for i := range mib {
		r.ReadAhead(&stream, ino, int64(i)<<20, len(buf))
		must(r.ReadAt(ino, buf, int64(i)<<20))
		if binary.BigEndian.Uint64(buf) != uint64(i) || !bytes.Equal(buf[8:], noise[8:]) {
			panic("a read gave wrong bytes")
		}
	}
}

func (r *rig) kill(disk int) {
	check(os.RemoveAll(r.path(disk)))
	for d := must(r.Members.Member(r.path(disk))).Disk; d.Check() == nil; {
		time.Sleep(time.Millisecond)
	}
	r.Store.Trim()
}

// Levels and Fire make the rig a hook of its log, to see when protection is back. Narrow stripes are widened
// after that, which is not timed.
func (r *rig) Levels() []logrus.Level { return logrus.AllLevels }

func (r *rig) Fire(e *logrus.Entry) error {
	if e.Data["event"] == "repair-finished" {
		r.repaired = time.Now()
		r.throttle(false)
	}
	return nil
}

// rebuild replaces a dead disk as `apprfs disk replace` does, and returns the time and the bytes written to the new one.
func (r *rig) rebuild(dead int) (time.Duration, int64) {
	heir := r.path(dead) + "-new"
	check(r.Members.Replace(r.path(dead), heir))
	s := r.spindle(heir)
	s.on.Store(true)
	s.written.Store(0)
	began := time.Now()
	check(r.tender.FinishChange(context.Background()))
	if c := must(r.tender.Census()); c.Degraded+c.Lost > 0 || r.repaired.Before(began) {
		panic("the rebuild left files degraded")
	}
	return scaled(r.repaired.Sub(began)), s.written.Load()
}

// blank returns a throttled disk that is no member.
func (r *rig) blank(name string) *disks.Disk {
	path := filepath.Join(r.dir, name)
	r.spindle(path).on.Store(true)
	return must(disks.Open(r.open, path, true, disks.DefaultDeadline))
}

// scaled returns what a time would be on disks that were not slowed down further.
func scaled(d time.Duration) time.Duration { return time.Duration(float64(d) / *slowdown) }

func timed(fn func()) time.Duration {
	began := time.Now()
	fn()
	return scaled(time.Since(began))
}
