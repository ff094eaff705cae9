// Package content reads the bytes of files, from memory and from stripes, and judges how much of them survives.
// It changes nothing.
package content

import (
	"errors"
	"io"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

// Memory holds the written bytes that are not on the disks yet. It is asked within a transaction.
type Memory interface {
	// Runs returns a file's bytes that touch [from, to) and are in no extent yet. They lie over its extents.
	Runs(ino meta.Ino, from, to int64) buffer.Runs
	// ReadPending fills dst from a stripe that is still being written, and reports whether id is one.
	ReadPending(id stripe.ID, dst []byte, off int64) bool
	// Unsynced returns the shards of a stripe that has left memory, and has none in the metadata yet.
	Unsynced(id stripe.ID) stripe.Record
}

// Joiner puts a split extent together again from its key and delta pieces.
type Joiner interface {
	Join(l meta.Located, dst []byte) (keyErr, deltaErr error)
}

// Reader reads the files of one pool.
type Reader struct {
	db     *meta.DB
	store  *stripe.Store
	rules  *tiering.Rules
	memory Memory
	joiner Joiner

	streams    streams
	neighbours neighbours
}

// NewReader returns a reader of the files in db.
func NewReader(db *meta.DB, store *stripe.Store, rules *tiering.Rules, memory Memory, joiner Joiner) *Reader {
	return &Reader{db: db, store: store, rules: rules, memory: memory, joiner: joiner}
}

// Gather copies into dst what is in memory, and returns how long the read is and what the disks must supply. The
// caller has a Store.Hold if it is going to read that.
func (r *Reader) Gather(ino meta.Ino, dst []byte, off int64) (size int, stored []meta.Located, err error) {
	err = r.db.View(func(tx *meta.Tx) error {
		n, err := tx.Regular(ino)
		if err != nil {
			return err
		}
		size = int(max(0, min(int64(len(dst)), n.Size-off)))
		stored = nil
		at := off
		for _, run := range r.memory.Runs(ino, off, off+int64(size)) {
			stored = r.gatherExtents(tx, n, dst[at-off:max(at, run.Off)-off], at, stored)
			at = max(at, run.Off)
			at += int64(copy(dst[at-off:size], run.Data[at-run.Off:]))
		}
		stored = r.gatherExtents(tx, n, dst[at-off:size], at, stored)
		return nil
	})
	return size, stored, err
}

func (r *Reader) gatherExtents(tx *meta.Tx, n *meta.Inode, dst []byte, off int64, stored []meta.Located) []meta.Located {
	end := off + int64(len(dst))
	clear(dst[min(end, max(off, n.Mapped))-off:])
	for e := range tx.Extents(n, off, end) {
		e = e.Clip(off, end)
		part := dst[e.Off-off : e.End()-off]
		switch {
		case e.Kind == meta.Hole:
			clear(part)
		case e.Kind == meta.Inline:
			copy(part, e.Bytes)
		case e.Kind == meta.Plain && r.memory.ReadPending(e.Data.Stripe, part, e.Data.Off):
		default:
			l := tx.Locate(e)
			if e.Kind == meta.Plain && !l.DataIn.Placed() {
				l.DataIn.Record = r.memory.Unsynced(e.Data.Stripe)
			}
			stored = append(stored, l)
		}
	}
	return stored
}

// ReadExact reads a file's own bytes, or fails. It returns fewer than asked only at the file's end.
func (r *Reader) ReadExact(ino meta.Ino, dst []byte, off int64) (int, error) {
	return r.ReadWith(r.ReadExtent, ino, dst, off)
}

// ReadWith is ReadExact with another way to read the extents that are on the disks.
func (r *Reader) ReadWith(read func(meta.Located, []byte) error, ino meta.Ino, dst []byte, off int64) (int, error) {
	defer r.store.Hold()()
	size, stored, err := r.Gather(ino, dst, off)
	if err != nil {
		return 0, err
	}
	for _, l := range stored {
		if err := read(l, dst[l.Off-off:l.End()-off]); err != nil {
			return 0, err
		}
	}
	return size, nil
}

// ReadExtent fills dst with the bytes of an extent whose stripes are placed. With stripe.ErrLost, those that survive
// are there and the rest are zeros.
func (r *Reader) ReadExtent(l meta.Located, dst []byte) error {
	switch l.Kind {
	case meta.Hole:
		clear(dst)
	case meta.Inline:
		copy(dst, l.Bytes)
	case meta.Plain:
		return r.store.ReadAt(l.DataIn.Record, dst, l.Data.Off)
	case meta.Split:
		return errors.Join(r.joiner.Join(l, dst))
	}
	return nil
}

// File returns a reader of a file's exact bytes.
func (r *Reader) File(ino meta.Ino) io.ReaderAt { return file{r, ino} }

type file struct {
	reader *Reader
	ino    meta.Ino
}

func (f file) ReadAt(dst []byte, off int64) (int, error) {
	n, err := f.reader.ReadExact(f.ino, dst, off)
	if err == nil && n < len(dst) {
		err = io.EOF
	}
	return n, err
}

// Walk passes on the extents that overlap [from, to), whole. It holds no lock while fn runs, but their stripes
// stay readable.
func (r *Reader) Walk(ino meta.Ino, from, to int64, fn func(meta.Located) error) error {
	for more := true; more; {
		var err error
		if from, more, err = r.walkSome(ino, from, to, fn); err != nil {
			return err
		}
	}
	return nil
}

func (r *Reader) walkSome(ino meta.Ino, from, to int64, fn func(meta.Located) error) (next int64, more bool, err error) {
	const step = 64
	defer r.store.Hold()()
	var found []meta.Located
	err = r.db.View(func(tx *meta.Tx) error {
		found = nil
		n, err := tx.Existing(ino)
		if err != nil {
			return err
		}
		for e := range tx.Extents(n, from, to) {
			found = append(found, tx.Locate(e))
			if len(found) == step {
				break
			}
		}
		return nil
	})
	if err != nil {
		return 0, false, err
	}
	for _, l := range found {
		if err := fn(l); err != nil {
			return 0, false, err
		}
		next = l.End()
	}
	return next, len(found) == step, nil
}

// HasDirty reports whether some of a file's bytes are in memory alone. It is called within a transaction.
func (r *Reader) HasDirty(ino meta.Ino) bool { return len(r.memory.Runs(ino, 0, meta.MaxSize)) > 0 }
