package writeback

import (
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

// Bytes whose tier is known need not land cold first. They are moved from the dirty runs to an open stripe of their
// class, which is written when it is full or at the next commit.

// MakeWay starts writing the open stripes that have no room for needs, within an update. full gives the length of a
// full stripe. If it returns a channel, the caller must wait for that and try again.
func (b *Buffer) MakeWay(needs []tiering.Need, full func(meta.Class) int64) (busy <-chan struct{}) {
	b.mu.Lock()
	defer b.mu.Unlock()
	var total int64
	for _, need := range needs {
		total += need.Bytes
	}
	for {
		next := b.nextToClose(needs, total, full)
		busy = b.backlog(next != nil, total)
		if busy != nil || next == nil {
			return busy
		}
		b.noteFilled()
		b.startWrite(next)
	}
}

// nextToClose returns an open stripe that is in the way, or nil. The caller holds mu.
func (b *Buffer) nextToClose(needs []tiering.Need, total int64, full func(meta.Class) int64) *pendingStripe {
	for _, need := range needs {
		if s := b.open[need.Class]; s != nil && s.content.Len()+need.Bytes > full(need.Class) {
			return s
		}
	}
	var largest *pendingStripe
	for _, s := range b.open {
		total += s.content.Len()
		if largest == nil || s.content.Len() > largest.content.Len() {
			largest = s
		}
	}
	if total > 2*b.parts.StripeLimit {
		return largest // many policies are in use at once
	}
	return nil
}

// Move sets aside a piece of an open stripe for each need, after MakeWay. If tx succeeds, fill appends the pieces,
// and they take the place of the file's dirty bytes in [from, to). The caller maps an extent to them.
func (b *Buffer) Move(tx *meta.Tx, ino meta.Ino, from, to int64, needs []tiering.Need, fill func(into []*buffer.Slabs)) []meta.Piece {
	var stripes []*pendingStripe
	var into []*buffer.Slabs
	var pieces []meta.Piece
	for _, need := range needs {
		s := b.lengthen(tx, need)
		stripes = append(stripes, s)
		into = append(into, s.memory.Slabs)
		pieces = append(pieces, meta.Piece{Stripe: s.id, Off: s.content.Len(), Len: need.Bytes})
	}
	b.onSuccess(tx, func() {
		fill(into)
		for i, s := range stripes {
			if s.content.Len() > 0 {
				b.pending[s.id] = s
				b.open[s.class] = s
			}
			b.parts.Ledger.Charge(needs[i].Bytes)
		}
		b.dirty.discard(ino, from, to)
		b.compactDirty(b.dirty.slabs.Len() / 4)
	})
	return pieces
}

// lengthen makes room in the record of a class's open stripe, or of a new one.
func (b *Buffer) lengthen(tx *meta.Tx, need tiering.Need) *pendingStripe {
	b.mu.RLock()
	s := b.open[need.Class]
	b.mu.RUnlock()
	if s == nil {
		slabs := &buffer.Slabs{}
		s = &pendingStripe{id: b.parts.DB.NewStripeID(), class: need.Class, content: slabs, memory: &sharedSlabs{slabs, 1}}
	}
	if need.Bytes == 0 {
		return s
	}
	rec := stripe.Record{ID: s.id, Length: s.content.Len() + need.Bytes}
	// Its record is gone if all the files in it so far have been deleted.
	if _, known := tx.Stripe(s.id); known {
		tx.MoveStripe(rec)
	} else {
		tx.AddStripe(rec, need.Class)
	}
	return s
}
