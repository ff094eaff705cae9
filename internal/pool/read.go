package pool

import (
	"errors"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// Located is an extent with the stripes of its pieces. They stay readable for as long as a Store.Hold that was
// taken before it was looked up.
type Located struct {
	meta.Extent
	DataIn, DeltaIn meta.Stripe
}

// Locate looks up the stripes of an extent.
func Locate(tx *meta.Tx, e meta.Extent) Located {
	l := Located{Extent: e}
	if e.Kind == meta.Plain || e.Kind == meta.Split {
		l.DataIn = tx.NeedStripe(e.Data.Stripe)
	}
	if e.Kind == meta.Split {
		l.DeltaIn = tx.NeedStripe(e.Delta.Stripe)
	}
	return l
}

// Clip is Extent.Clip.
func (l Located) Clip(from, to int64) Located {
	l.Extent = l.Extent.Clip(from, to)
	return l
}

// gather copies into dst what is in memory, and returns how long the read is and what the disks must supply.
func (p *Pool) gather(ino meta.Ino, dst []byte, off int64) (size int, stored []Located, err error) {
	err = p.DB.View(func(tx *meta.Tx) error {
		n, err := regular(tx, ino)
		if err != nil {
			return err
		}
		size, stored = int(max(0, min(int64(len(dst)), n.Size-off))), nil
		end := off + int64(size)
		at := off
		for _, r := range p.dirty.runsOf(ino, off, end) {
			stored = p.gatherExtents(tx, n, dst[at-off:max(at, r.off)-off], at, stored)
			at = max(at, r.off)
			at += int64(copy(dst[at-off:size], r.data[at-r.off:]))
		}
		stored = p.gatherExtents(tx, n, dst[at-off:size], at, stored)
		return nil
	})
	return size, stored, err
}

func (p *Pool) gatherExtents(tx *meta.Tx, n *meta.Inode, dst []byte, off int64, stored []Located) []Located {
	end := off + int64(len(dst))
	clear(dst[min(end, max(off, n.Mapped))-off:])
	for e := range tx.Extents(n, off, end) {
		e = e.Clip(off, end)
		switch part, f := dst[e.Off-off:e.End()-off], p.flights[e.Data.Stripe]; {
		case e.Kind == meta.Hole:
			clear(part)
		case e.Kind == meta.Inline:
			copy(part, e.Bytes)
		case e.Kind == meta.Plain && f != nil:
			f.content.CopyAt(part, e.Data.Off)
		default:
			stored = append(stored, Locate(tx, e))
		}
	}
	return stored
}

// ReadExact reads a file's own bytes, or fails. Like ReadAt it returns fewer than asked only at the file's end.
func (p *Pool) ReadExact(ino meta.Ino, dst []byte, off int64) (int, error) {
	defer p.Store.Hold()()
	size, stored, err := p.gather(ino, dst, off)
	for _, l := range stored {
		if err == nil {
			err = p.ReadExtent(l, dst[l.Off-off:l.End()-off])
		}
	}
	if err != nil {
		return 0, err
	}
	return size, nil
}

// ReadExtent fills dst with the bytes of an extent whose stripes are placed. With ErrLost, those that survive
// are there and the rest are zeros.
func (p *Pool) ReadExtent(l Located, dst []byte) error {
	switch l.Kind {
	case meta.Hole:
		clear(dst)
	case meta.Inline:
		copy(dst, l.Bytes)
	case meta.Plain:
		return p.Store.ReadAt(l.DataIn.Record, dst, l.Data.Off)
	case meta.Split:
		return errors.Join(p.readSplit(l, dst))
	}
	return nil
}
