package writeback

import (
	"cmp"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// maxWriting is how many stripes may be on their way from memory to the disks before writers wait.
const maxWriting = 2

// pendingStripe is a stripe that extents name, and whose shards are not durable yet.
type pendingStripe struct {
	id    stripe.ID
	class meta.Class

	// Buffer.mu guards the rest.

	// content and memory are nil once the bytes are in unsynced shards, which Buffer.written names.
	content stripe.Content
	memory  *sharedSlabs
	// attempt is the latest to write it, or nil before the first. It failed if err is set.
	attempt *attempt
	err     error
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
		if s.content == nil {
			continue
		}
		bytes += s.content.Len()
		if s.attempt == nil {
			continue
		}
		writing++
		if oldest == nil || s.id < oldest.id {
			oldest = s
		}
	}
	if starting && writing >= maxWriting || writing > 0 && bytes > b.parts.StripeLimit*5/2 {
		return oldest.attempt.written
	}
	return nil
}

// awaitAll waits until the stripes are durable.
func (b *Buffer) awaitAll(stripes []*pendingStripe) error {
	for _, s := range stripes {
		<-b.latest(s).written
	}
	b.syncs.Flush()
	for _, s := range stripes {
		if err := b.await(s); err != nil {
			return err
		}
	}
	return nil
}

func (b *Buffer) latest(s *pendingStripe) *attempt {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return s.attempt
}

// await waits until a stripe is durable, and gives one that has failed another try.
func (b *Buffer) await(s *pendingStripe) error {
	for retried := false; ; retried = true {
		<-b.latest(s).done
		b.mu.RLock()
		failure := s.err
		b.mu.RUnlock()
		if failure == nil {
			return nil
		}
		needed := true
		err := b.parts.DB.Update(func(tx *meta.Tx) error {
			needed = tx.StripeUncommitted(s.id)
			if !needed {
				tx.Free(b.Unsynced(s.id))
			}
			b.onSuccess(tx, func() {
				if !needed {
					b.forget(s) // its files have been deleted
					delete(b.written, s.id)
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

// forget drops a pending stripe. The caller holds mu, within an update.
func (b *Buffer) forget(s *pendingStripe) {
	delete(b.pending, s.id)
	b.release(s)
}

// release lets go of a pending stripe's memory. The caller holds mu, within an update.
func (b *Buffer) release(s *pendingStripe) {
	if s.memory == nil {
		return
	}
	s.memory.users--
	if s.memory.users == 0 {
		b.recycle(s.memory)
	}
	s.content, s.memory = nil, nil
}

func (b *Buffer) recycle(memory *sharedSlabs) {
	b.parts.Ledger.Release(memory.Len())
	b.parts.Ledger.Expire() // a short stripe takes as many inodes as a full one, which no promise counts
	memory.Reset()
}
