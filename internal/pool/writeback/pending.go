package writeback

import (
	"cmp"
	"errors"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// maxWriting is how many stripes may be on their way to the disks before writers wait.
const maxWriting = 2

// pendingStripe is a stripe that extents name, and whose shards are not durable yet. Reads of it come from memory.
type pendingStripe struct {
	id      stripe.ID
	class   meta.Class
	content stripe.Content
	memory  *sharedSlabs
	// done is nil until the first attempt to write it, and is closed when an attempt has ended, with err.
	// Buffer.mu guards both.
	done chan struct{}
	err  error
}

// sharedSlabs is the memory of the stripes that were sealed together.
type sharedSlabs struct {
	*buffer.Slabs
	users int
}

// Failure returns why a stripe could not be written, if one is waiting for another try.
func (b *Buffer) Failure() error {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.failure()
}

func (b *Buffer) failure() (err error) {
	for _, s := range b.pending {
		err = cmp.Or(err, s.err)
	}
	return err
}

// PendingUpTo reports whether any stripe with an ID up to this one is not durable yet.
func (b *Buffer) PendingUpTo(last stripe.ID) bool {
	b.mu.RLock()
	defer b.mu.RUnlock()
	for id := range b.pending {
		if id <= last {
			return true
		}
	}
	return false
}

// backlog returns what to wait for before so many more bytes may be held in pending stripes, or with starting,
// before one more may be written. It returns nil if there is no need. The caller holds mu.
func (b *Buffer) backlog(starting bool, bytes int64) <-chan struct{} {
	var oldest *pendingStripe
	writing := 0
	for _, s := range b.pending {
		bytes += s.content.Len()
		if s.done == nil {
			continue
		}
		writing++
		if oldest == nil || s.id < oldest.id {
			oldest = s
		}
	}
	if starting && writing >= maxWriting || writing > 0 && bytes > b.parts.StripeLimit*5/2 {
		return oldest.done
	}
	return nil
}

// startWrite begins an attempt to write s. The caller holds mu.
func (b *Buffer) startWrite(s *pendingStripe) {
	done := make(chan struct{})
	s.done, s.err = done, nil
	if b.open[s.class] == s {
		delete(b.open, s.class)
	}
	b.writing.Go(func() {
		if err := b.write(s, done); err != nil {
			b.parts.Log.WithError(err).Error("data is waiting in memory, because it could not be written")
			b.mu.Lock()
			defer b.mu.Unlock()
			s.err = err
			close(done)
		}
	})
}

// write stores the shards and records them. If it succeeds, it closes done.
func (b *Buffer) write(s *pendingStripe, done chan struct{}) error {
	store, rules := b.parts.Store, b.parts.Rules
	// Stripes that Move has filled are in their final tier. One that came out narrow would have to be written again.
	moved := s.class.Tier != meta.Cold
	claim := stripe.Accepted
	claim.Hurried = !moved
	rec, err := store.Write(s.id, rules.Protection(s.class), s.content, claim)
	if errors.Is(err, stripe.ErrFull) && s.class.Pinned {
		// Room was promised at the pool's parity. The stripe counts as degraded until it can be raised.
		rec, err = store.Write(s.id, rules.Protection(meta.Class{Tier: meta.Cold}), s.content, claim)
	}
	if err != nil {
		return err
	}
	err = b.parts.DB.Update(func(tx *meta.Tx) error {
		tx.Place(rec)
		b.onSuccess(tx, func() {
			b.forget(s)
			if moved {
				b.justWritten[s.id] = rec
			}
			// Disks that went while it was on its way were judged without it.
			if moved && store.Health(rec).Margin() < 0 {
				b.parts.Losses.Changed()
			}
			close(done)
		})
		return nil
	})
	if err == nil && moved {
		store.WaitForReaders()
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.justWritten, s.id)
	}
	return err
}

// await waits until a stripe is durable, and gives one that has failed another try.
func (b *Buffer) await(s *pendingStripe) error {
	for retried := false; ; retried = true {
		b.mu.RLock()
		done := s.done
		b.mu.RUnlock()
		<-done
		b.mu.RLock()
		failure := s.err
		b.mu.RUnlock()
		if failure == nil {
			return nil
		}
		needed := true
		err := b.parts.DB.Update(func(tx *meta.Tx) error {
			needed = tx.StripeUncommitted(s.id)
			b.onSuccess(tx, func() {
				if !needed {
					b.forget(s) // its files have been deleted
				} else if !retried {
					b.startWrite(s)
				}
			})
			return nil
		})
		if err != nil || !needed {
			return err
		} else if retried {
			return failure
		}
	}
}

// forget lets go of a pending stripe's memory. The caller holds mu, within an update.
func (b *Buffer) forget(s *pendingStripe) {
	if b.pending[s.id] == nil {
		return
	}
	delete(b.pending, s.id)
	s.memory.users--
	if s.memory.users == 0 {
		b.recycle(s.memory)
	}
}

func (b *Buffer) recycle(memory *sharedSlabs) {
	b.parts.Ledger.Release(memory.Len())
	b.parts.Ledger.Expire() // a short stripe takes as many inodes as a full one, which no promise counts
	memory.Reset()
}
