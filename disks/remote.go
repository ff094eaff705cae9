package disks

import (
	"errors"
	"regexp"
	"strings"
	"time"

	"github.com/apprfs/apprfs/disks/internal/bucket"
)

const (
	// A store works on many requests at once, and each spends most of its time on the way.
	remoteDepth = 32
	// remoteDeadline is only a last resort: the back end ends requests that make no progress, and a slow line
	// may need minutes for the shards that share it.
	remoteDeadline = 2 * bucket.MaxWait
)

// IsRemote reports whether a path is the address of a bucket.
func IsRemote(path string) bool { return strings.HasPrefix(path, bucket.Scheme) }

var addressLike = regexp.MustCompile(`^(?i:s3:|[a-z][a-z0-9+]*://)`)

// ResolveDisk is Resolve for a directory, and checks an address, which it returns as it is.
func ResolveDisk(path string) (string, error) {
	if !IsRemote(path) {
		return Resolve(path)
	} else if _, err := bucket.Parse(path); err != nil {
		return "", err
	}
	return path, nil
}

var errNoDirectory = errors.New("an address is given where a directory is needed; only a disk can be one, " +
	"written as s3://bucket/prefix?endpoint=https://host")

// location is equal for resolved paths of one disk, and nests as they do.
func location(path string) string {
	if IsRemote(path) {
		if a, err := bucket.Parse(path); err == nil {
			return a.Location()
		}
	}
	return path
}

// Same reports whether two resolved paths name one disk. Addresses may differ in options such as the capacity.
func Same(a, b string) bool {
	return a == b || IsRemote(a) && IsRemote(b) && location(a) == location(b)
}

// attach gives the Disk its Backend.
func (d *Disk) attach(b Backend) {
	d.backend = b
	d.store, _ = b.(*s3)
	if d.store != nil {
		d.queue, d.deadline = make(lane, remoteDepth), remoteDeadline
		d.store.lease.onLoss = d.depose
	}
}

// Remote reports whether the disk is on an object store, where requests are slow, and best large and many at once.
func (d *Disk) Remote() bool { return d != nil && d.store != nil }

// Latency returns the recent time of a small request to a remote disk, and zero for a local one.
func (d *Disk) Latency() time.Duration {
	if !d.Remote() {
		return 0
	}
	l := d.store.lease
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.latency
}

// Unfenced reports whether the disk's store lacks conditional puts, so that two writers could both take its lease.
func (d *Disk) Unfenced() bool {
	if !d.Remote() {
		return false
	}
	l := d.store.lease
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.ignored
}

// Lock is Backend.Lock. If the disk is back from an outage, was is what it was before, else nil: a lease that
// another writer has had meanwhile then gives ErrDeposed.
func (d *Disk) Lock(was *Disk) error {
	if was != nil {
		d.slow.Store(was.slow.Load())
	}
	if d.Remote() && was.Remote() {
		_ = was.store.Close() // waits for a release under way, which would give up the lease that is taken here
		return d.run(func() error { return d.store.lock(was.store.lease) })
	}
	return d.run(d.backend.Lock)
}

// Unlease lets other machines write to a remote disk. It can still be read, but never written again.
func (d *Disk) Unlease() {
	if d.Remote() {
		_ = d.store.lease.release(false) // else the next writer waits for it
	}
}

// Depose stops all writing to the disk for good, because another writer has the pool. why must match ErrDeposed.
func (d *Disk) Depose(why error) {
	d.depose(why)
	if d.Remote() {
		go d.Unlease()
	}
}

func (d *Disk) depose(why error) {
	d.mu.Lock()
	news, notify := d.Readable() && !errors.Is(d.fault, ErrDeposed), d.onChange
	if news {
		d.fault = why
	}
	d.mu.Unlock()
	if news {
		notify()
	}
}
