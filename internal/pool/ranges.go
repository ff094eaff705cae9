package pool

import (
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/video/ingest"
)

// edited notes that [from, to) of n has changed other than by a write. The caller puts n.
func (p *Pool) edited(tx *meta.Tx, n *meta.Inode, from, to int64) {
	n.Mtime = meta.Now()
	n.Ctime = n.Mtime
	if ingest.Edited(n, from) && n.Mapped > 0 {
		tx.Enqueue(n.Ino, from, min(to, n.Mapped), time.Now())
	}
	p.buffer.Discard(tx, n.Ino, from, to)
	p.announceChange(tx, n.Ino, from)
}

func (p *Pool) truncate(tx *meta.Tx, n *meta.Inode, size int64) {
	tx.Unmap(n, size)
	if size == 0 {
		tx.SetVideo(n, nil)
		n.Flags &^= meta.Restored
	}
	from := min(size, n.Size)
	n.Size = size
	p.edited(tx, n, from, MaxSize)
}

// Zero turns a range into a hole. With grow, the file is extended to its end.
func (p *Pool) Zero(ino meta.Ino, off, length int64, grow bool) error {
	if off < 0 || length <= 0 {
		return ErrInvalid
	} else if off > MaxSize-length && grow {
		return ErrTooBig
	}
	end := off + min(length, MaxSize-min(off, MaxSize))
	return p.changeFile(ino, func(tx *meta.Tx, n *meta.Inode) error {
		if end >= n.Mapped {
			tx.Unmap(n, off)
		} else {
			tx.Map(n, meta.Extent{Off: off, Len: length})
		}
		if grow {
			n.Size = max(n.Size, end)
		}
		p.edited(tx, n, off, end)
		tx.PutInode(n)
		return nil
	})
}

// Allocate checks that a range would fit now, and with grow extends the file to its end. Nothing is overwritten
// in place, so no room can be set aside for later.
func (p *Pool) Allocate(ino meta.Ino, off, length int64, grow bool) error {
	if off < 0 || length <= 0 {
		return ErrInvalid
	} else if off > MaxSize-length {
		return ErrTooBig
	}
	n, err := p.Stat(ino)
	if err != nil {
		return err
	}
	need := max(0, length-n.Data, off+length-max(off, n.Size))
	// The trash and spare parity give way when the bytes come, and need not yet.
	need = max(0, need-p.Ledger.Spare())
	if _, err := p.Gate.Admit(need); err != nil {
		return err
	}
	p.Ledger.Release(need)
	p.Ledger.Expire()
	return p.changeFile(ino, func(tx *meta.Tx, n *meta.Inode) error {
		if grow && off+length > n.Size {
			p.truncate(tx, n, off+length)
			tx.PutInode(n)
		}
		return nil
	})
}
