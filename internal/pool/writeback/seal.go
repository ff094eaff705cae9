package writeback

import (
	"maps"
	"slices"
	"time"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

const (
	// MaxInlineCommit is the most dirty data that rides in the journal rather than in a stripe of its own.
	MaxInlineCommit = 128 << 10
	// MaxInline bounds all the data that rides there.
	MaxInline = 32 << 20
)

// Keep names the files whose last few bytes should stay in memory when the buffer is emptied. That is for a video's
// unfinished frame: its tier is not known yet, and writing it now would mean reading it back.
type Keep struct {
	File func(meta.Ino) bool
	// Moving says that bytes are being moved out of the dirty runs, so that most of their memory may be dead.
	Moving bool
}

// MakeRoom empties a buffer that Takes no more, within an update. If too many stripes are being written for that,
// it returns what to wait for before trying again.
func (b *Buffer) MakeRoom(tx *meta.Tx, stripeLength int64, keep Keep) (busy <-chan struct{}) {
	if keep.Moving && b.dirty.full(stripeLength) {
		b.mu.Lock()
		b.compactDirty(stripeLength / 2)
		b.mu.Unlock()
	}
	d := b.dirty
	if !d.full(stripeLength) {
		return nil
	}
	b.mu.RLock()
	busy = b.backlog(true, d.slabs.Len())
	b.mu.RUnlock()
	if busy != nil {
		return busy
	}
	kept, allowance := map[meta.Ino]*dirtyFile{}, d.slabs.Len()/4
	for ino, f := range d.files {
		if keep.File(ino) && f.bytes <= allowance {
			kept[ino] = f
			allowance -= f.bytes
		}
	}
	b.onSuccess(tx, b.noteFilled)
	b.seal(tx, kept, false)
	return nil
}

// sealAll ends a batch, within the update that freezes it. Once that has succeeded, waiting gets every stripe that
// the batch may name and that is not durable yet. free is the pool's room.
func (b *Buffer) sealAll(tx *meta.Tx, free int64, waiting *[]*pendingStripe) {
	if b.dirty.slabs.Len() > 0 {
		live := b.dirty.live()
		inline := live <= MaxInlineCommit && tx.Counters().Inline+live <= min(MaxInline, free/16)
		b.seal(tx, nil, inline)
	}
	b.onSuccess(tx, func() {
		for _, s := range b.open {
			b.startWrite(s)
		}
		*waiting = slices.Collect(maps.Values(b.pending))
	})
}

// sealedFile is a file whose dirty bytes are being given extents.
type sealedFile struct {
	*meta.Inode
	*dirtyFile
	target tiering.Target
}

// seal gives extents to the dirty bytes of all files but those kept: in a new stripe for each parity, or with
// inline, in the journal.
func (b *Buffer) seal(tx *meta.Tx, kept map[meta.Ino]*dirtyFile, inline bool) {
	d, rules := b.dirty, b.parts.Rules
	resolver := rules.Resolver(tx)
	var files []sealedFile
	lengths := map[meta.Class]int64{}
	for _, ino := range d.inodes() {
		if kept[ino] == nil {
			n := tx.NeedInode(ino)
			f := sealedFile{n, d.files[ino], resolver.Target(n)}
			files = append(files, f)
			lengths[rules.Landing(f.target)] += f.bytes
		}
	}
	memory := &sharedSlabs{Slabs: &d.slabs}
	stripes := map[meta.Class]*pendingStripe{}
	for class, length := range lengths {
		if length > 0 && !inline {
			stripes[class] = &pendingStripe{id: b.parts.DB.NewStripeID(), class: class, content: &buffer.Runs{}, memory: memory}
			tx.AddStripe(stripe.Record{ID: stripes[class].id, Length: length}, class)
		}
	}
	now := time.Now()
	for _, f := range files {
		b.parts.Inspect(tx, f.Inode, f.runs)
		mapRuns(tx, f.Inode, f.runs, stripes[rules.Landing(f.target)])
		tx.PutInode(f.Inode)
		if inline || !rules.MayStay(f.Inode, f.target) {
			tx.Enqueue(f.Ino, f.runs[0].Off, f.runs.Len(), now)
		}
	}
	b.onSuccess(tx, func() {
		b.dirty = copyOf(kept)
		b.parts.Ledger.Charge(b.dirty.slabs.Len())
		memory.users = len(stripes)
		if memory.users == 0 {
			b.recycle(memory)
		}
		for _, s := range stripes {
			b.pending[s.id] = s
			b.startWrite(s)
		}
	})
}

// mapRuns appends a file's runs to a stripe and gives them extents there, or with no stripe, in the journal.
func mapRuns(tx *meta.Tx, n *meta.Inode, runs buffer.Runs, into *pendingStripe) {
	for len(runs) > 0 {
		stretch := runs.Gapless()
		runs = runs[len(stretch):]
		if into == nil {
			tx.Map(n, inlineExtents(stretch)...)
			continue
		}
		content := into.content.(*buffer.Runs)
		piece := meta.Piece{Stripe: into.id, Off: content.Len(), Len: stretch.Len() - stretch[0].Off}
		for _, r := range stretch {
			*content = append(*content, buffer.Run{Off: content.Len(), Data: r.Data})
		}
		tx.Map(n, meta.Extent{Off: stretch[0].Off, Len: piece.Len, Kind: meta.Plain, Data: piece})
	}
}

func inlineExtents(stretch buffer.Runs) (extents []meta.Extent) {
	for off := stretch[0].Off; off < stretch.Len(); off += meta.MaxInline {
		data := make([]byte, min(meta.MaxInline, stretch.Len()-off))
		stretch.CopyAt(data, off)
		extents = append(extents, meta.Extent{Off: off, Len: int64(len(data)), Kind: meta.Inline, Bytes: data})
	}
	return extents
}
