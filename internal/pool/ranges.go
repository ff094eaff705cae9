package pool

import (
	"time"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// edited notes that [from, to) of n has changed other than by a write. The caller puts n.
func (p *Pool) edited(tx *meta.Tx, n *meta.Inode, from, to int64) {
	n.Mtime = now()
	n.Ctime = n.Mtime
	if from < classify.SniffLen {
		n.Flags &^= meta.NotVideo
	}
	if n.Flags&meta.NotVideo == 0 && n.Mapped > 0 {
		tx.Enqueue(n.Ino, from, min(to, n.Mapped), time.Now())
	}
	tx.OnSuccess(func() {
		p.dirty.discard(n.Ino, from, to)
		p.touched(n.Ino, from)
		p.damage.forget(n.Ino)
	})
}

func (p *Pool) truncate(tx *meta.Tx, n *meta.Inode, size int64) {
	if tx.Unmap(n, size); size == 0 {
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
	if _, err := p.admit(need); err != nil {
		return err
	}
	p.ledger.written(need)
	p.ledger.expire()
	return p.changeFile(ino, func(tx *meta.Tx, n *meta.Inode) error {
		if grow && off+length > n.Size {
			p.truncate(tx, n, off+length)
			tx.PutInode(n)
		}
		return nil
	})
}

// Seek returns the first offset from off on that holds data, or if not data, that is in a hole.
func (p *Pool) Seek(ino meta.Ino, off int64, data bool) (at int64, err error) {
	err = p.DB.View(func(tx *meta.Tx) error {
		n, err := regular(tx, ino)
		if err != nil {
			return err
		} else if off < 0 || off >= n.Size {
			return ErrNoData
		}
		if !data {
			at = p.nextHole(tx, n, off)
		} else if at = p.nextData(tx, n, off); at == n.Size {
			return ErrNoData
		}
		return nil
	})
	return at, err
}

func (p *Pool) nextData(tx *meta.Tx, n *meta.Inode, off int64) int64 {
	limit := n.Size
	if written := p.dirty.runsOf(n.Ino, off, n.Size); len(written) > 0 {
		limit = max(off, written[0].off)
	}
	for e := range tx.Extents(n, off, limit) {
		if e.Kind != meta.Hole {
			return max(off, e.Off)
		}
	}
	return limit
}

func (p *Pool) nextHole(tx *meta.Tx, n *meta.Inode, off int64) int64 {
	for {
		for e := range tx.Extents(n, off, n.Size) {
			if e.Kind == meta.Hole {
				break
			}
			off = e.End()
		}
		written := p.dirty.runsOf(n.Ino, off, n.Size)
		if len(written) == 0 || written[0].off > off {
			return off
		}
		off = written[:written.gapless()].Len()
	}
}

// One call of Clone does a bounded amount of work.
const (
	cloneExtents = 4096
	cloneBytes   = 1 << 30
	copyBytes    = 1 << 20
)

// Clone makes a range of dst the same as one of src by sharing its stripes. It may do less than length.
func (p *Pool) Clone(src meta.Ino, from int64, dst meta.Ino, to, length int64) (done int64, err error) {
	if from < 0 || to < 0 || length < 0 {
		return 0, ErrInvalid
	}
	n, err := p.Stat(src)
	if err != nil {
		return 0, err
	}
	if length = min(length, n.Size-from); length <= 0 {
		return 0, nil
	} else if to > MaxSize-length {
		return 0, ErrTooBig
	} else if _, err := p.admit(0); err != nil {
		return 0, err
	}
	if done, err = p.share(src, from, dst, to, length); err == nil && done == 0 && length > copyBytes && from == to && p.inMemory(src) {
		if err = p.Commit(); err == nil {
			done, err = p.share(src, from, dst, to, length)
		}
	}
	if err != nil || done > 0 {
		return done, err
	}
	buf := buffer.Get(int(min(length, copyBytes)))
	defer buf.Put()
	got, err := p.ReadExact(src, buf.B, from)
	if err == nil {
		got, err = p.WriteAt(dst, buf.B[:got], to, 0)
	}
	return int64(got), err
}

// share stops at bytes that are still in memory, at ones weaker than dst is due, and at split ones that would
// move: a frame map has file offsets.
func (p *Pool) share(src meta.Ino, from int64, dst meta.Ino, to, length int64) (done int64, err error) {
	// A concealed video may be cloned in several steps, and is itself concealed after the first.
	err = p.update(func(tx *meta.Tx) error {
		source, err := regular(tx, src)
		if err != nil {
			return err
		}
		n, err := regular(tx, dst)
		if err != nil {
			return err
		}
		end := min(from+length, source.Size)
		if written := p.dirty.runsOf(src, from, end); len(written) > 0 {
			end = written[0].off
		}
		var shared []meta.Extent
		var split, inline bool
		sharable := p.sharable(tx, n)
		done = 0
		for e := range tx.Extents(source, from, end) {
			if e = e.Clip(from, min(end, from+done+cloneBytes)); e.Kind == meta.Split && from != to || !sharable(e) {
				break
			}
			e.Off += to - from
			shared, done = append(shared, e), done+e.Len
			split, inline = split || e.Kind == meta.Split, inline || e.Kind == meta.Inline
			if len(shared) == cloneExtents || done >= cloneBytes {
				break
			}
		}
		if from >= source.Mapped && from < end {
			done = min(end-from, cloneBytes)
			shared = []meta.Extent{{Off: to, Len: done}}
		}
		if done == 0 {
			return nil
		}
		tx.Map(n, shared...)
		if split && n.Flags&meta.HasVideo == 0 {
			video := tx.Video(source)
			video.Bookmark = nil
			tx.SetVideo(n, video)
			tx.ShareSketch(src, dst)
		}
		n.Flags |= source.Flags & meta.Restored
		n.Size = max(n.Size, to+done)
		dropPrivileges(tx, n, false)
		p.edited(tx, n, to, to+done)
		if inline || mayDiffer(tx, source, n) {
			tx.Enqueue(dst, to, to+done, time.Now())
		}
		tx.PutInode(n)
		return nil
	})
	return done, err
}
