package pool

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"path"
	"sync/atomic"

	"github.com/zeebo/xxh3"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/wire"
)

// videoState is what the pool keeps in memory about sketches and restored videos.
type videoState struct {
	worker atomic.Pointer[VideoWorker]
}

// VideoWorker is the background work that sketches and restores.
type VideoWorker struct {
	// Wake is raised after each commit, and whenever what is lost changes.
	Wake Signal
	// Describe adds what only the worker knows of a file.
	Describe func(meta.Ino, *Info)
}

// SetVideoWorker names the worker.
func (p *Pool) SetVideoWorker(w *VideoWorker) { p.video.worker.Store(w) }

func (v *videoState) wake() {
	if w := v.worker.Load(); w != nil {
		w.Wake.Raise()
	}
}

// VideoInfo is the part of an Info about sketches and restored videos.
type VideoInfo struct {
	// Sketch is nil unless the file is a split video.
	Sketch *SketchInfo `json:"sketch,omitempty"`
	// RestoredCopy is nil unless the file is approximate.
	RestoredCopy *CopyInfo `json:"restored_copy,omitempty"`
	// Restored says that the file is a restored copy that was adopted: some of its frames are redrawn.
	Restored bool `json:"restored,omitempty"`
}

// Stage says how far the making of a sketch or a restored copy has got.
type Stage string

// The stages.
const (
	Waiting Stage = "waiting"
	Ready   Stage = "ready"
	Omitted Stage = "none"
	Failed  Stage = "failed"
)

// SketchInfo describes a sketch. Its bytes are in no tier of the file's, but its stored bytes count as the file's.
type SketchInfo struct {
	State       Stage  `json:"state"`
	Reason      string `json:"reason,omitempty"`
	Bytes       int64  `json:"bytes"`
	StoredBytes int64  `json:"stored_bytes"`
}

// CopyInfo describes a restored copy.
type CopyInfo struct {
	State  Stage  `json:"state"`
	Reason string `json:"reason,omitempty"`
}

func (p *Pool) addVideoInfo(ino meta.Ino, info *Info) error {
	err := p.DB.View(func(tx *meta.Tx) error {
		n, err := inode(tx, ino)
		if err != nil {
			return err
		} else if info.Restored = n.Flags&meta.Restored != 0; info.Class != "video" {
			return nil
		}
		info.Sketch = &SketchInfo{State: Waiting}
		if s := tx.Sketch(ino); s != nil && !tx.SketchDue(ino) {
			if info.Sketch.State = Ready; s.Omitted != "" {
				info.Sketch.State, info.Sketch.Reason = Omitted, s.Omitted
			}
		}
		if sketch := tx.Inode(ino.Sketch()); sketch != nil {
			info.Sketch.Bytes = sketch.Size
			for e := range tx.Extents(sketch, 0, sketch.Size) {
				info.Sketch.StoredBytes += Stored(Locate(tx, e).DataIn, e.Len)
			}
		}
		return nil
	})
	if err != nil || info.Sketch == nil {
		return err
	}
	info.StoredBytes += info.Sketch.StoredBytes
	if w := p.video.worker.Load(); w != nil {
		w.Describe(ino, info)
	}
	return nil
}

// Stored returns the room that some bytes of a stripe take, with their parity.
func Stored(in meta.Stripe, bytes int64) int64 {
	if !in.Placed() {
		return bytes
	}
	return bytes * int64(in.Code.Shards()) / int64(in.Code.Data)
}

// IsApproximate reports whether a file is a video that has lost only non-key frames.
func (p *Pool) IsApproximate(ino meta.Ino) bool {
	state, err := p.loss(ino)
	return err == nil && state == Approximate
}

// Fingerprint tells one concealed video from another, and from itself with other bytes lost.
type Fingerprint uint64

// Fingerprint takes a file's, without I/O.
func (p *Pool) Fingerprint(ino meta.Ino) (Fingerprint, error) {
	const step = 64 << 10
	n, err := p.Stat(ino)
	if err != nil {
		return 0, err
	}
	b := binary.AppendVarint(wire.Uint(nil, n.Size), n.Btime.Time().UnixNano())
	sum := xxh3.Hash(b)
	err = p.Walk(ino, 0, MaxSize, func(l Located) error {
		b = append(b[:0], l.Bytes...)
		for _, v := range [...]int64{l.Off, l.Len, int64(l.Data.Stripe), l.Data.Off, int64(l.Delta.Stripe), l.Delta.Off} {
			b = wire.Uint(b, v)
		}
		if p.PieceState(l.DeltaIn, l.Delta) == Approximate {
			health := p.Store.Health(l.DeltaIn.Record)
			for off := int64(0); off < l.Delta.Len; off += step {
				b = wire.Bool(b, health.Lost(l.Delta.Off+off, min(step, l.Delta.Len-off)))
			}
		}
		sum = xxh3.HashSeed(b, sum)
		return nil
	})
	return Fingerprint(sum), err
}

// ErrChanged means that a video, or what it has lost, changed while it was being restored.
var ErrChanged = errors.New("the video or the disks changed meanwhile; try again")

// Adopt gives all the names of a concealed video to a new file with the given content, in one step. Whoever has
// the old file open keeps it. It returns the new file, once that is durable.
func (p *Pool) Adopt(ctx context.Context, ino meta.Ino, as Fingerprint, content io.Reader) (meta.Ino, error) {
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
	defer p.Forget(made.Ino, 1)
	if _, err := io.Copy(io.NewOffsetWriter(fileWriter{ctx, p, made.Ino}, 0), content); err != nil {
		return 0, err
	} else if err := p.Commit(); err != nil {
		return 0, err
	}
	// The disks may have come back, and then the exact file must not be given up.
	p.Members.Check()
	if old, err = p.Stat(ino); err != nil {
		return 0, err
	} else if current, err := p.Fingerprint(ino); err != nil || current != as {
		return 0, errors.Join(ErrChanged, err)
	}
	err = p.update(func(tx *meta.Tx) error {
		n, err := inode(tx, ino)
		if err != nil || n.Ctime != old.Ctime || n.Links == 0 {
			return ErrChanged
		} else if err := ctx.Err(); err != nil {
			return err
		}
		return p.supplant(tx, n, tx.NeedInode(made.Ino))
	})
	if err != nil {
		return 0, err
	}
	return made.Ino, p.Commit()
}

func (p *Pool) supplant(tx *meta.Tx, old, n *meta.Inode) error {
	t := now()
	for _, name := range tx.Xattrs(n) {
		tx.DeleteXattr(n, name)
	}
	for _, name := range tx.Xattrs(old) {
		tx.PutXattr(n, name, tx.Xattr(old, name))
	}
	n.Mode, n.UID, n.GID, n.Ctime = old.Mode, old.UID, old.GID, t
	n.Flags |= meta.Restored
	dropPrivileges(tx, n, true)
	tx.SetOrphan(n.Ino, false)
	for _, link := range tx.Links(old) {
		dir, name := tx.NeedInode(link.Dir), path.Base(tx.Path(link))
		if err := errors.Join(p.unlink(tx, dir, name, old, false, t), tx.AddName(dir.Ino, name, n)); err != nil {
			return err
		}
		n.Links++
		touch(tx, dir, t)
	}
	tx.PutInode(n)
	// It may have been sorted while it had no name, and so no policy.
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
