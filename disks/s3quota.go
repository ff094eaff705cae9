package disks

import (
	"errors"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/disks/internal/bucket"
)

// A store does not say what its quota is. The first put that it refuses shows it, and from then on the disk is
// taken to be no larger, until a put goes beyond that.
const (
	// probeBeyond is how far a probe goes past the quota: more than the put whose refusal showed it.
	probeBeyond = 16 << 20
	// maxProbe bounds a probe's upload. With more room than that left, the quota stops no write.
	maxProbe = 128 << 20
	// probeEvery keeps a program that goes on trying from filling the line with probes.
	probeEvery = 10 * time.Second
	probeName  = "apprfs.label" + Unfinished
)

// noteRefused records that the store takes no more than it holds now.
func (t *tally) noteRefused() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.quota = max(1, t.used)
}

// noteStored forgets a quota that the store has let us pass.
func (t *tally) noteStored() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.used > t.quota+probeBeyond/2 {
		t.quota = 0
	}
}

// nextProbe returns how large a put would show that the quota has been raised, or 0 if none is due.
func (t *tally) nextProbe() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	size := max(0, t.quota-t.used) + probeBeyond
	if t.quota == 0 || size > maxProbe || t.used+size > t.capacity || time.Since(t.probed) < probeEvery {
		return 0
	}
	t.probed = time.Now()
	return size
}

// probeQuota finds out whether the owner has raised the quota, or another user of the bucket has made room.
func (b *s3) probeQuota() error {
	size := b.tally.nextProbe()
	if size == 0 {
		return nil
	} else if err := b.lease.ensure(); err != nil {
		return err
	}
	blank := make([]byte, chunkSize)
	var parts [][]byte
	for range size / chunkSize {
		parts = append(parts, blank)
	}
	if err := b.client.Put(probeName, bucket.Terms{}, parts...); err != nil {
		return err
	}
	b.tally.assumeQuota(0)
	return b.client.Delete(probeName)
}

// putLease stores the lease. A full store gets the journal's first piece of ballast back for it: without the lease
// nothing could be deleted.
func (l *lease) putLease(terms bucket.Terms, record []byte) error {
	err := l.client.Put(leaseName, terms, record)
	if !errors.Is(err, syscall.ENOSPC) {
		return err
	}
	var ballast []bucket.Object
	listed := l.client.List(LogDir+"/ballast", true, func(page []bucket.Object) { ballast = append(ballast, page...) })
	if listed != nil || len(ballast) == 0 || l.client.Delete(ballast[len(ballast)-1].Name) != nil {
		return err
	}
	return l.client.Put(leaseName, terms, record)
}
