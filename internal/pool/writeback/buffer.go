// Package writeback holds what a pool has accepted until it is durable.
//
// A write is promised its room by the Gate, out of the Ledger, and copied to the Buffer. When there is a stripe's
// worth, or at a commit, the buffer is sealed: its bytes get extents, and their stripe is written in the background.
// The Committer waits for those stripes, logs the batch, and only then deletes the shards that it has freed.
//
// The package writes stripes and the journal. It knows nothing of names, beyond deleting them, or of video.
package writeback

import (
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

// BufferParts are what a Buffer works with.
type BufferParts struct {
	DB     *meta.DB
	Store  *stripe.Store
	Rules  *tiering.Rules
	Ledger *Ledger
	Losses *content.Losses
	Log    logrus.FieldLogger
	// Inspect sees each file's bytes as they are sealed, and may change its inode.
	Inspect func(tx *meta.Tx, n *meta.Inode, written buffer.Runs)
	// StripeLimit is the memory that one stripe may take.
	StripeLimit int64
}

// Buffer holds written bytes: first as dirty runs of their files, and then as stripes that are not durable yet.
//
// Bytes come and go only within updates of the metadata. So a transaction sees the extents and the buffer as they
// are at one moment, and the runs that it gets stay valid until it ends.
type Buffer struct {
	parts   BufferParts
	writing sync.WaitGroup
	syncs   stripe.SyncGroup

	mu sync.RWMutex
	// dirty may also be read without mu by an update, since no other can run beside it.
	dirty   *dirty
	pending map[stripe.ID]*pendingStripe
	// open holds the pending stripes that still take bytes, and are not being written yet.
	open map[meta.Class]*pendingStripe
	// written holds the shards of stripes that the metadata shows without: those that are not synced yet, and those
	// that a reader may have looked up before they were.
	written map[stripe.ID]stripe.Record
	// filledAt is when a stripe last filled up, and streaming says that the one before it did so shortly before.
	filledAt  time.Time
	streaming bool
}

// NewBuffer returns an empty buffer.
func NewBuffer(parts BufferParts) *Buffer {
	return &Buffer{
		parts: parts, dirty: newDirty(), pending: map[stripe.ID]*pendingStripe{},
		open: map[meta.Class]*pendingStripe{}, written: map[stripe.ID]stripe.Record{},
		syncs: stripe.SyncGroup{Size: syncBatch, Linger: streamPause},
	}
}

// Takes returns how many of n bytes fit before the dirty ones amount to a stripe of that length. While there is a
// Failure, none does.
func (b *Buffer) Takes(n int, stripeLength int64) int {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if b.dirty.full(stripeLength) || b.failure() != nil {
		return 0
	}
	return int(min(int64(n), stripeLength-b.dirty.slabs.Len()))
}

// Write copies data in, if tx succeeds. Its room must have been promised.
func (b *Buffer) Write(tx *meta.Tx, ino meta.Ino, data []byte, off int64) {
	b.onSuccess(tx, func() { b.dirty.write(ino, data, off) })
}

// Discard drops a file's dirty bytes in [from, to), if tx succeeds.
func (b *Buffer) Discard(tx *meta.Tx, ino meta.Ino, from, to int64) {
	b.onSuccess(tx, func() { b.dirty.discard(ino, from, to) })
}

// onSuccess runs change, with mu held, once tx can no longer fail.
func (b *Buffer) onSuccess(tx *meta.Tx, change func()) {
	tx.OnSuccess(func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		change()
	})
}

// Runs returns a file's dirty runs that touch [from, to). Call it within a transaction.
func (b *Buffer) Runs(ino meta.Ino, from, to int64) buffer.Runs {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if f := b.dirty.files[ino]; f != nil {
		return f.runs.Within(from, to)
	}
	return nil
}

// DirtyBytes returns how many of a file's bytes are in no extent yet.
func (b *Buffer) DirtyBytes(ino meta.Ino) int64 {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if f := b.dirty.files[ino]; f != nil {
		return f.bytes
	}
	return 0
}

// ReadPending fills dst from a stripe that is still in memory, and reports whether id is one.
func (b *Buffer) ReadPending(id stripe.ID, dst []byte, off int64) bool {
	b.mu.RLock()
	defer b.mu.RUnlock()
	s := b.pending[id]
	if s == nil || s.content == nil {
		return false
	}
	s.content.CopyAt(dst, off)
	return true
}

// Unsynced returns the shards of a stripe that has left memory and has none in the metadata yet, or else the zero
// Record. They stay for as long as a Store.Hold that was taken before.
func (b *Buffer) Unsynced(id stripe.ID) stripe.Record {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.written[id]
}

// ReadStripe reads from a stripe that was opened by Move, and that may have had no shards yet when it was looked up.
// The caller has had a Store.Hold since then.
func (b *Buffer) ReadStripe(rec stripe.Record, dst []byte, off int64) error {
	if !rec.Placed() {
		if b.ReadPending(rec.ID, dst, off) {
			return nil
		}
		rec = b.Unsynced(rec.ID)
	}
	if !rec.Placed() {
		return meta.ErrStale // it could not be written, and has been given up with the last file in it
	}
	return b.parts.Store.ReadAt(rec, dst, off)
}

// compactDirty gives up the memory of bytes that have been moved or overwritten, if at most so many others are left.
// The caller holds mu, within an update.
func (b *Buffer) compactDirty(mostLive int64) {
	old := b.dirty
	if old.live() > mostLive {
		return
	}
	b.dirty = copyOf(old.files)
	b.parts.Ledger.Release(old.slabs.Len() - b.dirty.slabs.Len())
	old.slabs.Reset()
}

// Wait returns once no stripe is being written.
func (b *Buffer) Wait() { b.writing.Wait() }
