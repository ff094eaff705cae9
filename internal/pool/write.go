package pool

import (
	"errors"
	"syscall"

	"github.com/apprfs/apprfs/internal/pool/writeback"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/video/ingest"
)

// WriteFlags qualify a write.
type WriteFlags uint8

// The flags.
const (
	// KeepMtime is for pages that were dirtied before the time was set.
	KeepMtime WriteFlags = 1 << iota
	// DropSetID clears the set-user-ID and set-group-ID bits.
	DropSetID
)

// WriteAt writes data to a file. It returns before the data is durable, but not before there is room for it.
func (p *Pool) WriteAt(ino meta.Ino, data []byte, off int64, flags WriteFlags) (n int, err error) {
	if off < 0 || off > MaxSize-int64(len(data)) {
		return 0, ErrTooBig
	} else if err := p.Commits.Begin(); err != nil {
		return 0, err
	}
	p.Activity.noteIO()
	p.Gate.Pace(int64(len(data)))
	stripeLength, err := p.Gate.Admit(int64(len(data)))
	if err != nil {
		return 0, err
	}
	for n < len(data) && err == nil {
		var took int
		took, err = p.writeSome(ino, data[n:], off+int64(n), flags, stripeLength)
		n += took
		if took == 0 && err == nil {
			err = p.emptyBuffer(stripeLength)
		}
	}
	p.Ledger.Release(int64(len(data) - n))
	return n, err
}

// writeSome writes as much as the buffer takes, which may be nothing.
func (p *Pool) writeSome(ino meta.Ino, data []byte, off int64, flags WriteFlags, stripeLength int64) (took int, err error) {
	var stream *ingest.Stream
	err = p.changeFile(ino, func(tx *meta.Tx, n *meta.Inode) error {
		took = p.buffer.Takes(len(data), stripeLength)
		if took == 0 {
			return nil
		}
		p.Ingest.Writing(tx, n, data, took, off, &stream)
		p.buffer.Write(tx, ino, data[:took], off)
		tx.OnSuccess(func() { p.Watches.Changed(ino, off) })
		n.Size = max(n.Size, off+int64(took))
		n.Ctime = meta.Now()
		if flags&KeepMtime == 0 {
			n.Mtime = n.Ctime
		}
		dropPrivileges(tx, n, flags&DropSetID != 0)
		tx.PutInode(n)
		return nil
	})
	if err != nil {
		return 0, err
	} else if stream != nil {
		p.Ingest.Feed(stream, data[:took], off)
	}
	return took, nil
}

// emptyBuffer makes room in the buffer, or waits for a stripe that is in the way of that.
func (p *Pool) emptyBuffer(stripeLength int64) error {
	if p.buffer.Failure() != nil {
		return p.Commits.Reclaim() // tries the stripe again
	}
	keep := writeback.Keep{File: p.Ingest.Follows, Moving: p.Ingest.Busy()}
	p.Ingest.Flush(0)
	var busy <-chan struct{}
	err := p.update(func(tx *meta.Tx) error {
		busy = p.buffer.MakeRoom(tx, stripeLength, keep)
		return nil
	})
	if err == nil && busy != nil {
		<-busy
	}
	return err
}

// dropPrivileges does what the kernel leaves to us when a file's content or owner changes.
func dropPrivileges(tx *meta.Tx, n *meta.Inode, setID bool) {
	tx.DeleteXattr(n, "security.capability")
	if !setID {
		return
	}
	n.Mode &^= syscall.S_ISUID
	if n.Mode&syscall.S_IXGRP != 0 {
		n.Mode &^= syscall.S_ISGID
	}
}

var errUnchecked = errors.New("the file may have stand-in frames")

// changeFile runs fn on a regular file whose content may be changed.
func (p *Pool) changeFile(ino meta.Ino, fn func(*meta.Tx, *meta.Inode) error) error {
	try := func(checked bool) error {
		return p.update(func(tx *meta.Tx) error {
			n, err := tx.Regular(ino)
			if err != nil {
				return err
			} else if !checked && !p.Playback.KnownWritable(n) {
				return errUnchecked
			}
			if err := fn(tx, n); err != nil {
				return err
			}
			p.noteEdit(tx, n)
			return nil
		})
	}
	if err := try(false); !errors.Is(err, errUnchecked) {
		return err
	} else if err := p.Playback.CheckWritable(ino); err != nil {
		return err
	}
	return try(true)
}

// noteEdit follows a change to a file's content, once the file has been put.
func (p *Pool) noteEdit(tx *meta.Tx, n *meta.Inode) {
	if n.Flags&meta.Trashed != 0 {
		p.Trash.Edited(tx, n.Ino)
	}
}

// announceChange tells those who follow a file, if tx succeeds, that it has changed from an offset on, other than by
// a write.
func (p *Pool) announceChange(tx *meta.Tx, ino meta.Ino, from int64) {
	tx.OnSuccess(func() {
		p.Watches.Changed(ino, from)
		p.Ingest.Changed(ino, from)
		p.Playback.Edited(ino)
	})
}
