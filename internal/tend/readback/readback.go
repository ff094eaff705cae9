// Package readback proves that files are on the disks, for a caller who is about to delete their originals. It makes
// them durable, and sums up what the disks then give back, past every cache and without stand-ins for lost frames.
//
// It changes no file, but has bytes that ride in the journal moved into stripes, where they can be read.
package readback

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/digest"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// window is how much is read at once.
const window = 1 << 20

var errNotStored = errors.New("some of it has not reached a stripe")

// Reader reads back the files of one pool.
type Reader struct {
	DB     *meta.DB
	Store  *stripe.Store
	Files  *content.Reader
	Commit func() error
	// Pack moves the bytes of files that ride in the journal into stripes.
	Pack func(context.Context, []meta.Ino) error
}

// Result is what the disks hold of one file.
type Result struct {
	Sum digest.Sum
	// Problem says why the copy cannot be relied on, and NoRoom that more room would cure that.
	Problem string `json:",omitempty"`
	NoRoom  bool   `json:",omitempty"`
}

// Read returns a result for each regular file. It fails if the pool's changes cannot be made durable.
func (r Reader) Read(ctx context.Context, seed digest.Seed, files []meta.Ino) ([]Result, error) {
	if err := r.Commit(); err != nil {
		return nil, err
	}
	packErr := r.pack(ctx, files)
	if packErr != nil && !errors.Is(packErr, syscall.ENOSPC) {
		return nil, packErr
	} else if err := r.Commit(); err != nil {
		return nil, err
	}
	buf := buffer.Get(window)
	defer buf.Put()
	b := batch{Reader: r, ctx: ctx, hasher: digest.New(seed), buf: buf.B, uncached: map[stripe.ID]stripe.Record{}}
	b.uncacheAll(files)
	results := make([]Result, len(files))
	for i, ino := range files {
		var err error
		if results[i].Sum, err = b.sum(ino); err != nil {
			results[i].Problem = err.Error()
			results[i].NoRoom = errors.Is(err, errNotStored) && packErr != nil
		}
	}
	return results, ctx.Err()
}

func (r Reader) pack(ctx context.Context, files []meta.Ino) error {
	var inline []meta.Ino
	for _, ino := range files {
		err := r.Files.Walk(ino, 0, meta.MaxSize, checkStored)
		if errors.Is(err, errNotStored) {
			inline = append(inline, ino)
		}
	}
	if len(inline) == 0 {
		return nil
	}
	return r.Pack(ctx, inline)
}

func checkStored(l meta.Located) error {
	if l.Kind == meta.Inline || l.Kind == meta.Plain && !l.DataIn.Placed() {
		return errNotStored
	}
	return nil
}

// batch is one call of Read.
type batch struct {
	Reader
	ctx    context.Context
	hasher *digest.Hasher
	buf    []byte
	// uncached holds the stripes of which no cache has anything from before this batch.
	uncached map[stripe.ID]stripe.Record
}

// uncacheAll comes before any read, so that nothing is dropped that has been read ahead.
func (b *batch) uncacheAll(files []meta.Ino) {
	found := map[stripe.ID]stripe.Record{}
	for _, ino := range files {
		_ = b.Files.Walk(ino, 0, meta.MaxSize, func(l meta.Located) error { // the read meets any error again
			b.noteStripes(l, found)
			return nil
		})
	}
	b.Store.Uncache(found)
}

// noteStripes adds those of an extent that have not been uncached to found, and counts them as uncached.
func (b *batch) noteStripes(l meta.Located, found map[stripe.ID]stripe.Record) {
	for _, rec := range []stripe.Record{l.DataIn.Record, l.DeltaIn.Record} {
		if rec.Placed() && !b.uncached[rec.ID].Equal(rec) {
			b.uncached[rec.ID] = rec
			found[rec.ID] = rec
		}
	}
}

// readExtent also covers the stripes to which background work has moved bytes since uncacheAll.
func (b *batch) readExtent(l meta.Located, dst []byte) error {
	moved := map[stripe.ID]stripe.Record{}
	b.noteStripes(l, moved)
	if len(moved) > 0 {
		b.Store.Uncache(moved)
	}
	return b.Files.ReadExtent(l, dst)
}

func (b *batch) sum(ino meta.Ino) (digest.Sum, error) {
	n, err := b.DB.Inode(ino)
	if err != nil {
		return digest.Sum{}, err
	}
	b.hasher.Reset()
	var ahead content.Stream
	defer b.Files.EndStream(&ahead)
	for from := int64(0); from < n.Size; {
		extents, err := b.DB.FirstExtents(ino, from, n.Size)
		if err != nil {
			return digest.Sum{}, err
		} else if len(extents) == 0 {
			break
		}
		for _, l := range extents {
			if err := b.addExtent(ino, l, &ahead); err != nil {
				return digest.Sum{}, err
			}
			from = l.End()
		}
	}
	// A read that had to use parity has told the store of the damage, so this comes last.
	if state, err := b.Files.State(ino); err != nil {
		return digest.Sum{}, err
	} else if state != content.Exact {
		return digest.Sum{}, fmt.Errorf("it is %s", state)
	}
	return b.hasher.Sum(n.Size), nil
}

func (b *batch) addExtent(ino meta.Ino, l meta.Located, ahead *content.Stream) error {
	if err := checkStored(l); err != nil || l.Kind == meta.Hole {
		return err
	}
	for off := l.Off; off < l.End() && b.ctx.Err() == nil; off += window {
		part := b.buf[:min(window, l.End()-off)]
		b.Files.ReadAhead(ahead, ino, off, len(part))
		n, err := b.Files.ReadWith(b.readExtent, ino, part, off)
		if err != nil {
			return err
		}
		b.hasher.Add(off, part[:n])
	}
	return b.ctx.Err()
}
