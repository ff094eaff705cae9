package pool

import (
	"context"
	"errors"
	"io"
	"path"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/video/playback"
)

// Adopt gives all the names of a damaged video to a new file with the given content, in one step. Whoever has
// the old file open keeps it. It returns the new file, once that is durable.
func (p *Pool) Adopt(ctx context.Context, ino meta.Ino, as playback.Fingerprint, content io.Reader) (meta.Ino, error) {
	old, err := p.Stat(ino)
	if err != nil {
		return 0, err
	} else if old.Links == 0 {
		return 0, ErrStale
	}
	made, err := p.MakeNameless(old.Home.Dir, Node{Mode: old.Mode, UID: old.UID, GID: old.GID})
	if err != nil {
		return 0, err
	}
	defer p.Orphans.Forget(made.Ino, 1)
	if _, err := io.Copy(io.NewOffsetWriter(fileWriter{ctx, p, made.Ino}, 0), content); err != nil {
		return 0, err
	} else if err := p.Commit(); err != nil {
		return 0, err
	}
	// The disks may have come back, and then the exact file must not be given up.
	p.Members.Check()
	if old, err = p.Stat(ino); err != nil {
		return 0, err
	} else if err := p.Playback.CheckUnchanged(ino, as); err != nil {
		return 0, err
	}
	err = p.update(func(tx *meta.Tx) error {
		n := tx.Inode(ino)
		if n == nil || n.Ctime != old.Ctime || n.Links == 0 {
			return playback.ErrChanged
		} else if err := ctx.Err(); err != nil {
			return err
		}
		return p.takeOver(tx, tx.NeedInode(made.Ino), n)
	})
	if err != nil {
		return 0, err
	}
	return made.Ino, p.Commit()
}

// takeOver gives n the names and attributes of old.
func (p *Pool) takeOver(tx *meta.Tx, n, old *meta.Inode) error {
	t := meta.Now()
	for _, name := range tx.Xattrs(n) {
		tx.DeleteXattr(n, name)
	}
	for _, name := range tx.Xattrs(old) {
		tx.PutXattr(n, name, tx.Xattr(old, name))
	}
	n.Mode, n.UID, n.GID = old.Mode, old.UID, old.GID
	n.Ctime = t
	n.Flags |= meta.Restored
	dropPrivileges(tx, n, true)
	tx.SetOrphan(n.Ino, false)
	for _, link := range tx.Links(old) {
		dir, name := tx.NeedInode(link.Dir), path.Base(tx.Path(link))
		if err := errors.Join(p.unlink(tx, dir, name, old, false, t), tx.AddName(dir.Ino, name, n)); err != nil {
			return err
		}
		n.Links++
		dir.Size++
		touch(tx, dir, t)
	}
	tx.PutInode(n)
	// It may have been moved to its tier while it had no name, and so no policy.
	tx.Enqueue(n.Ino, 0, n.Size, t.Time())
	return nil
}

type fileWriter struct {
	ctx  context.Context
	pool *Pool
	ino  meta.Ino
}

func (w fileWriter) WriteAt(b []byte, off int64) (int, error) {
	if err := w.ctx.Err(); err != nil {
		return 0, err
	}
	return w.pool.WriteAt(w.ino, b, off, 0)
}
