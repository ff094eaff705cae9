package writeback

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// A stripe normally stays in memory until its shards are durable. A hard disk then spends more time on syncs than on
// data, and the memory cannot hold enough stripes to share one. So while stripes fill in quick succession, each gives
// up its memory once its shards are written, and they are synced in batches. If that fails, a stripe is read back,
// checked, and written anew.
const (
	// streamPause is the longest time between two full stripes of one stream.
	streamPause = 250 * time.Millisecond
	// syncBatch is the stripes that are synced together: on a hard disk, three quarters of a second of writing.
	syncBatch = 32
	// maxPending lets one batch gather while another is synced. Any more stripes keep their memory, so writers wait.
	maxPending = 2 * syncBatch
)

// attempt is one try to make a pending stripe durable.
type attempt struct {
	// written is closed when the stripe needs its memory no longer, and done when it is durable. A failure closes both.
	written, done chan struct{}
	markWritten   func()
}

func newAttempt() *attempt {
	a := &attempt{written: make(chan struct{}), done: make(chan struct{})}
	a.markWritten = sync.OnceFunc(func() { close(a.written) })
	return a
}

func (a *attempt) end() {
	a.markWritten()
	close(a.done)
}

// noteFilled is called as a stripe fills up. The caller holds mu.
func (b *Buffer) noteFilled() {
	b.streaming = time.Since(b.filledAt) < streamPause
	b.filledAt = time.Now()
}

// startWrite begins an attempt to write s. The caller holds mu.
func (b *Buffer) startWrite(s *pendingStripe) {
	batched := b.streaming && time.Since(b.filledAt) < streamPause && s.attempt == nil && len(b.pending) <= maxPending
	a := newAttempt()
	s.attempt, s.err = a, nil
	if b.open[s.class] == s {
		delete(b.open, s.class)
	}
	b.writing.Go(func() {
		rec, err := b.write(s, a, batched)
		if err == nil {
			err = b.record(s, a, rec)
		}
		if err != nil {
			b.parts.Log.WithError(err).Error("data is waiting, because it could not be written")
			b.mu.Lock()
			defer b.mu.Unlock()
			s.err = err
			a.end()
		}
	})
}

// write makes the shards durable.
func (b *Buffer) write(s *pendingStripe, a *attempt, batched bool) (rec stripe.Record, err error) {
	store := b.parts.Store
	if batched {
		rec, err = b.writeBatched(s, a)
		if rec.Placed() || err != nil {
			return rec, err
		}
	}
	unsynced := b.Unsynced(s.id)
	err = b.withProtection(s, func(p stripe.Protection, claim stripe.Claim) (err error) {
		if unsynced.Placed() {
			rec, err = store.Recode(unsynced, p, claim)
		} else {
			rec, err = store.Write(s.id, p, s.content, claim)
		}
		return err
	})
	if errors.Is(err, stripe.ErrLost) {
		err = fmt.Errorf("too many disks failed before new data was synced; bring them back, or delete the files "+
			"that were being written, or mount the pool again to return to its last commit: %w", err)
	}
	return rec, err
}

// writeBatched returns the zero Record if the shards were written, and their batch could not be synced.
func (b *Buffer) writeBatched(s *pendingStripe, a *attempt) (stripe.Record, error) {
	var u *stripe.Unsynced
	err := b.withProtection(s, func(p stripe.Protection, claim stripe.Claim) (err error) {
		u, err = b.parts.Store.WriteUnsynced(s.id, p, s.content, claim)
		return err
	})
	if err != nil {
		return stripe.Record{}, err
	} else if u.Durable() {
		return u.Record, nil
	}
	synced := b.syncs.Add(u)
	if u.Record.Code.Tolerance() < b.parts.Rules.Scheme().Parity {
		return b.syncNow(u, synced), nil
	}
	// Within an update, so that a transaction finds the stripe either in memory or on the disks.
	b.parts.DB.Exclusively(func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.written[s.id] = u.Record
		b.release(s)
	})
	a.markWritten()
	<-synced
	if !u.Durable() {
		b.parts.Log.WithError(u.Err()).Warn("new data could not be synced, and is being written again")
		return stripe.Record{}, nil
	}
	return u.Record, nil
}

// syncNow is for a stripe with less than the pool's parity. It keeps its memory until it is durable, or else a loss
// that the pool is meant to survive would leave a batch that can never be committed.
func (b *Buffer) syncNow(u *stripe.Unsynced, synced <-chan struct{}) stripe.Record {
	b.syncs.Flush()
	<-synced
	if !u.Durable() {
		b.parts.Store.Delete(u.Record)
		return stripe.Record{}
	}
	return u.Record
}

// withProtection calls write with what the stripe is due.
func (b *Buffer) withProtection(s *pendingStripe, write func(stripe.Protection, stripe.Claim) error) error {
	claim := stripe.Accepted
	// Stripes that Move has filled are in their final tier. One that came out narrow would have to be written again.
	claim.Hurried = s.class.Tier == meta.Cold
	err := write(b.parts.Rules.ForNew(s.class), claim)
	if errors.Is(err, stripe.ErrFull) && s.class.Pinned {
		// Room was promised at the pool's parity. The stripe counts as degraded until it can be raised.
		return write(b.parts.Rules.Protection(meta.Class{Tier: meta.Cold}), claim)
	}
	return err
}

// record names a stripe's durable shards in the metadata. If it succeeds, it ends the attempt.
func (b *Buffer) record(s *pendingStripe, a *attempt, rec stripe.Record) error {
	store := b.parts.Store
	moved := s.class.Tier != meta.Cold
	unsynced := b.Unsynced(s.id)
	err := b.parts.DB.Update(func(tx *meta.Tx) error {
		tx.Place(rec)
		b.onSuccess(tx, func() {
			b.forget(s)
			b.written[s.id] = rec
			// Disks that went while it was on its way were judged without it.
			if moved && store.Health(rec).Margin() < 0 {
				b.parts.Losses.Changed()
			}
			a.end()
		})
		return nil
	})
	if err != nil {
		return err
	}
	rewritten := unsynced.Placed() && unsynced.Salt != rec.Salt
	if moved || rewritten {
		store.WaitForReaders()
	}
	if rewritten {
		store.Delete(unsynced) // no batch has named these, and the rest of their batch may need the room
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.written, s.id)
	return nil
}
