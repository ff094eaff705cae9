package disks

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/disks/internal/bucket"
)

// releaseGrace is how long a disk that is being closed may take to give its lease back.
const releaseGrace = 5 * time.Second

// s3 is a Backend on a prefix of a bucket. Each file is one object, except those of LogDir, which are pieces.
type s3 struct {
	client *bucket.Client
	lease  *lease
	tally  *tally
	pieces pieces
	// labelRemoved says that the disk is being erased, so its lease must not stay behind.
	labelRemoved atomic.Bool
	closing      sync.Once
}

// OpenAny is the Opener for directories and s3:// addresses. It never makes a bucket.
func OpenAny(path string, create bool) (Backend, error) {
	if !IsRemote(path) {
		return OpenDir(path, create)
	}
	address, err := bucket.Parse(path)
	if err != nil {
		return nil, err
	}
	client, err := bucket.Connect(address)
	if err != nil {
		return nil, err
	}
	b := &s3{client: client, tally: &tally{capacity: address.Capacity}}
	b.lease = newLease(client, b.tally)
	// This also finds out about wrong credentials, buckets and clocks.
	found, _, err := b.lease.read(true)
	if err != nil {
		client.Abandon(err)
		return nil, err
	}
	b.tally.assume(found.Used)
	b.tally.assumeQuota(found.Quota)
	return b, nil
}

func inLog(name string) bool { return strings.HasPrefix(name, LogDir+"/") }

func (b *s3) Create(name string) (Writer, error) { return b.create(name, "", false) }

// create starts a file. With replace, one of the same name stays until the new one is whole.
func (b *s3) create(name string, tier Tier, replace bool) (Writer, error) {
	if inLog(name) {
		return b.createPieces(name, replace)
	}
	return &objectWriter{store: b, name: name, class: b.client.Class(string(tier)), replace: replace}, nil
}

// put stores an object in place of one of so many bytes.
func (b *s3) put(name, class string, replaced int64, parts ...[]byte) error {
	growth := -replaced
	for _, part := range parts {
		growth += int64(len(part))
	}
	if err := b.lease.ensure(); err != nil {
		return err
	} else if err := b.tally.add(name, growth); err != nil {
		return fmt.Errorf("%s has reached its capacity: %w", b.client.Address, err)
	}
	err := b.client.Put(name, bucket.Terms{Class: class}, parts...)
	if err == nil {
		b.tally.noteStored()
		return nil
	}
	b.tally.remove(name, growth)
	if errors.Is(err, syscall.ENOSPC) {
		b.tally.noteRefused()
	}
	return err
}

func (b *s3) delete(name string, size int64) error {
	err := b.lease.ensure()
	if err == nil {
		err = b.client.Delete(name)
	}
	if err == nil {
		b.tally.remove(name, size)
	}
	return err
}

func (b *s3) ReadAt(name string, p []byte, off int64) (int, error) {
	if inLog(name) {
		return b.readPieces(name, p, off)
	}
	return b.client.ReadAt(name, p, off)
}

func (b *s3) List(dir string) ([]Entry, error) {
	if dir == LogDir {
		b.pieces.outrun.Clear()
		return b.listPieces()
	}
	return b.list(dir)
}

// list confirms the lease afterwards, so that what a later writer has made can never be deleted as stray.
func (b *s3) list(dir string) (entries []Entry, err error) {
	prefix := strings.TrimPrefix(dir+"/", "./")
	err = b.client.List(prefix, false, func(page []bucket.Object) {
		for _, o := range page {
			// Consoles make an empty object of the prefix itself, as a folder.
			if o.Name != prefix && o.Name != leaseName {
				name, nested := strings.CutSuffix(strings.TrimPrefix(o.Name, prefix), "/")
				entries = append(entries, Entry{Name: name, Size: o.Size, Dir: nested})
			}
		}
	})
	if err == nil {
		err = b.lease.confirm(false)
	}
	if err != nil && !errors.Is(err, ErrDeposed) {
		return nil, err
	}
	slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
	return entries, nil
}

// Rename is not needed: Disk.Replace puts the object under its own name.
func (b *s3) Rename(_, _ string) error { return errors.ErrUnsupported }

func (b *s3) Remove(name string) error {
	if inLog(name) {
		return b.removePieces(name, nil)
	}
	size, err := b.client.Size(name)
	if err == nil {
		err = b.delete(name, size)
	}
	if err == nil && name == labelNames[len(labelNames)-1] {
		b.labelRemoved.Store(true)
	}
	return err
}

// Sync only checks that the file exists: an object is durable from the start.
func (b *s3) Sync(name string) (err error) {
	if inLog(name) {
		_, err = b.piecesOf(name)
	} else {
		_, err = b.client.Size(name)
	}
	return err
}

func (b *s3) Usage() (Usage, error) { return b.tally.usage(), nil }

func (b *s3) Check() error { return b.lease.check() }

func (b *s3) Lock() error { return b.lock(nil) }

// lock takes the lease. After an outage, was is the one held before, and no other writer may have come between.
func (b *s3) lock(was *lease) error {
	counted, err := b.lease.acquire(was)
	if err != nil {
		return err
	}
	b.pieces.forget()
	if !counted {
		return b.tally.recount(b.client)
	}
	return nil
}

func (b *s3) Place() Place { return Place{Device: b.client.Location(), Domain: b.client.Host} }

func (b *s3) Close() (err error) {
	b.closing.Do(func() {
		defer b.client.CloseIn(releaseGrace)()
		err = b.lease.release(b.labelRemoved.Load())
	})
	return err
}

// chunkSize is the unit in which a file gathers in memory.
const chunkSize = 256 << 10

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// objectWriter keeps its bytes until Sync, since a put may have to be sent again.
type objectWriter struct {
	store       *s3
	name, class string
	replace     bool
	parts       [][]byte
	synced      bool
}

func (w *objectWriter) Write(p []byte) error {
	if w.synced {
		return fmt.Errorf("%s cannot grow after a sync: %w", w.name, errors.ErrUnsupported)
	}
	for len(p) > 0 {
		if len(w.parts) == 0 || len(w.parts[len(w.parts)-1]) == chunkSize {
			w.parts = append(w.parts, chunks.Get().(*[chunkSize]byte)[:0])
		}
		last := &w.parts[len(w.parts)-1]
		n := min(len(p), chunkSize-len(*last))
		*last = append(*last, p[:n]...)
		p = p[n:]
	}
	return nil
}

func (w *objectWriter) Sync() (err error) {
	if w.synced {
		return nil
	}
	var replaced int64
	if w.replace {
		replaced, _ = w.store.client.Size(w.name) // there may be none, and a damaged one must still be replaced
	}
	err = w.store.put(w.name, w.class, replaced, w.parts...)
	w.synced = err == nil
	return err
}

func (w *objectWriter) Close() error {
	for _, part := range w.parts {
		chunks.Put((*[chunkSize]byte)(part[:chunkSize]))
	}
	w.parts = nil
	return nil
}
