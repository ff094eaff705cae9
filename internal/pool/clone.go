package pool

import (
	"time"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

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
	length = min(length, n.Size-from)
	if length <= 0 {
		return 0, nil
	} else if to > MaxSize-length {
		return 0, ErrTooBig
	} else if _, err := p.Gate.Admit(0); err != nil {
		return 0, err
	}
	if done, err = p.share(src, from, dst, to, length); err == nil && done == 0 && length > copyBytes && from == to && p.buffer.DirtyBytes(src) > 0 {
		if err = p.Commit(); err == nil {
			done, err = p.share(src, from, dst, to, length)
		}
	}
	if err != nil || done > 0 {
		return done, err
	}
	buf := buffer.Get(int(min(length, copyBytes)))
	defer buf.Put()
	got, err := p.Files.ReadExact(src, buf.B, from)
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
		source, err := tx.Regular(src)
		if err != nil {
			return err
		}
		n, err := tx.Regular(dst)
		if err != nil {
			return err
		}
		end := min(from+length, source.Size)
		if written := p.buffer.Runs(src, from, end); len(written) > 0 {
			end = written[0].Off
		}
		var shared []meta.Extent
		var split, inline bool
		sharable := p.Rules.StrongEnough(tx, n)
		done = 0
		for e := range tx.Extents(source, from, end) {
			e = e.Clip(from, min(end, from+done+cloneBytes))
			if e.Kind == meta.Split && from != to || !sharable(e) {
				break
			}
			e.Off += to - from
			shared = append(shared, e)
			done += e.Len
			split = split || e.Kind == meta.Split
			inline = inline || e.Kind == meta.Inline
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
		if inline || tiering.MayDiffer(tx, source, n) {
			tx.Enqueue(dst, to, to+done, time.Now())
		}
		tx.PutInode(n)
		p.noteEdit(tx, n)
		p.Rules.QueueIfAway(tx, n)
		return nil
	})
	return done, err
}
