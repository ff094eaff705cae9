package extract

import (
	"errors"
	"fmt"
	"os"
	"path"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
)

const (
	chunk = 1 << 20
	// partial ends the name of a file that is not whole: one with lost bytes, or one that is being written.
	partial = ".partial"
)

// nameFor returns the entry's own name, or for a lost file one that nothing else in the directory has.
func (c *copier) nameFor(in place, e meta.Entry, state content.State) string {
	if state != content.Lost {
		return e.Name
	}
	for n, suffix := 2, partial; ; n, suffix = n+1, fmt.Sprintf(".%d%s", n, partial) {
		name := e.Name[:min(len(e.Name), pool.MaxName-len(suffix))] + suffix
		_, inPool := c.pool.Lookup(in.ino, name)
		if _, inCopy := in.root.Lstat(name); inPool != nil && inCopy != nil {
			return name
		}
	}
}

// copyFile gives a file its own name only once it is whole.
func (c *copier) copyFile(in place, e meta.Entry, n *meta.Inode) (name string, state content.State, err error) {
	name = c.nameFor(in, e, content.Lost)
	f, err := in.root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return "", "", err
	}
	era, before := c.pool.Losses.Era(), c.Bytes
	state, err = c.copyData(f, n)
	// Damage that came to light on the way changes the stand-ins, also in what was written already.
	if err == nil && n.Flags&meta.HasVideo != 0 && state != content.Exact && era != c.pool.Losses.Era() {
		c.Bytes = before
		state, err = c.copyData(f, n)
	}
	if err = errors.Join(err, f.Truncate(n.Size), f.Close()); err == nil && state == content.Lost {
		return name, state, nil
	}
	if _, taken := in.root.Lstat(e.Name); err == nil && taken == nil {
		err = errors.New("the target's filesystem takes this name for another in its directory")
	} else if err == nil {
		err = in.root.Rename(name, e.Name)
	}
	if err != nil {
		return "", "", errors.Join(err, in.root.Remove(name))
	}
	return e.Name, state, nil
}

// copyData writes all but the holes, and returns Exact, Approximate or Lost.
func (c *copier) copyData(f *os.File, n *meta.Inode) (content.State, error) {
	var stream content.Stream
	state := content.Exact
	for end := int64(0); end < n.Size; {
		off, err := c.pool.Seek(n.Ino, end, true)
		if errors.Is(err, pool.ErrNoData) {
			break
		} else if err == nil {
			end, err = c.pool.Seek(n.Ino, off, false)
		}
		for ; err == nil && off < end; off += chunk {
			part := c.buf[:min(chunk, end-off)]
			c.pool.Files.ReadAhead(&stream, n.Ino, off, len(part))
			if _, unread := c.pool.ReadAt(n.Ino, part, off); unread != nil {
				state = content.Lost
				c.salvage(n.Ino, part, off)
			}
			if _, err = f.WriteAt(part, off); err == nil {
				err = c.ctx.Err()
			}
			c.Bytes += int64(len(part))
			c.Progress(c.Bytes, max(c.Bytes, c.total))
		}
		if err != nil {
			return state, err
		}
	}
	if state == content.Lost || n.Flags&meta.HasVideo == 0 {
		return state, nil
	}
	state, err := c.pool.Files.State(n.Ino)
	if state == content.Degraded {
		state = content.Exact
	}
	return state, err
}

// salvage fills dst with the bytes that survive, and zeros.
func (c *copier) salvage(ino meta.Ino, dst []byte, off int64) {
	clear(dst)
	end := off + int64(len(dst))
	// The file is reported as lost already.
	_ = c.pool.Files.Walk(ino, off, end, func(l meta.Located) error {
		l = l.Clip(off, end)
		_ = c.pool.Files.ReadExtent(l, dst[l.Off-off:l.End()-off])
		return nil
	})
}

// setAttributes follows no link. The owner comes first, since setting it clears set-ID bits and capabilities.
func (c *copier) setAttributes(in place, name string, n *meta.Inode) {
	mode := os.FileMode(n.Mode & 0o777)
	err := in.root.Lchown(name, int(n.UID), int(n.GID))
	for bit, flag := range map[uint32]os.FileMode{unix.S_ISUID: os.ModeSetuid, unix.S_ISGID: os.ModeSetgid, unix.S_ISVTX: os.ModeSticky} {
		// A program must not come to run as whoever extracted it.
		if n.Mode&bit != 0 && (err == nil || !n.IsFile()) {
			mode |= flag
		}
	}
	if errors.Is(err, unix.EPERM) && os.Geteuid() != 0 {
		err = nil // only root gives files away
	}
	err = errors.Join(err, c.setXattrs(in, name, n))
	times := make([]unix.Timespec, 2)
	for i, t := range []meta.Time{n.Atime, n.Mtime} {
		var outOfRange error
		times[i], outOfRange = unix.TimeToTimespec(t.Time())
		err = errors.Join(err, outOfRange)
	}
	err = errors.Join(err, os.NewSyscallError("utimensat", unix.UtimesNanoAt(int(in.file.Fd()), name, times, unix.AT_SYMLINK_NOFOLLOW)))
	if n.Type() != unix.S_IFLNK {
		err = errors.Join(err, in.root.Chmod(name, mode))
	}
	if err != nil {
		c.note(Finding{Path: path.Join(in.path, name), Outcome: Attributes, Problem: err.Error()})
	}
}

func (c *copier) setXattrs(in place, name string, n *meta.Inode) error {
	if n.Flags&meta.HasXattrs == 0 {
		return nil
	}
	keys, failures := c.pool.Xattrs(n.Ino)
	for _, key := range keys {
		value, err := c.pool.Xattr(n.Ino, key)
		if err == nil {
			// There is no lsetxattrat before Linux 6.13, and links and devices cannot be opened.
			err = unix.Lsetxattr(fmt.Sprintf("/proc/self/fd/%d/%s", in.file.Fd(), name), key, value, 0)
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("attribute %q: %w", key, err))
		}
	}
	return failures
}
