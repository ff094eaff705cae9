package ingest

import (
	"time"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// Conclude ends a file's stream. If that has finished its scan, the outcome is recorded and the file's job shrinks to
// what lies beyond, so that the file need not be read again.
func (s *Splitter) Conclude(tx *meta.Tx, n *meta.Inode) {
	f := s.streams.get(n.Ino)
	if f == nil {
		return
	}
	tx.OnSuccess(func() { s.streams.remove(f) })
	outcome := s.streams.progressOf(f).outcome
	if outcome != nil && s.record(tx, n, f, outcome) && outcome.End == n.Size {
		s.parts.Rules.ApplyPin(tx, n, s.parts.Room.HotRoom)
		tx.Dequeue(n.Ino)
		s.parts.Rules.QueueIfAway(tx, n)
	}
}

// ConcludeAll ends every stream.
func (s *Splitter) ConcludeAll(tx *meta.Tx) {
	for _, ino := range s.streams.inodes() {
		s.Conclude(tx, tx.NeedInode(ino))
	}
}

// RecordProgress records how far a recording has been split while it goes on, so that it can be sketched that far.
func (s *Splitter) RecordProgress(ino meta.Ino) (err error) {
	s.withScan(ino, func(f *Stream) {
		s.splitProven(f, 1)
		if f.scan == nil || f.split == 0 {
			return
		}
		at := f.scan.Progress()
		v := &meta.Video{Container: at.Container, Frames: at.Frames, End: f.split}
		err = s.parts.DB.Update(func(tx *meta.Tx) error {
			if !at.Indexed && s.streams.has(f) && s.record(tx, tx.NeedInode(ino), f, v) {
				tx.OnSuccess(func() {
					s.streams.update(f, func(p *progress) { p.recorded, p.outcome = v.End, nil })
				})
			}
			return nil
		})
	})
	return err
}

// record stores v and takes what it covers out of the file's job, unless something other than the stream has
// queued those bytes.
func (s *Splitter) record(tx *meta.Tx, n *meta.Inode, f *Stream, v *meta.Video) bool {
	job, queued := tx.Job(n.Ino)
	if !queued || job.From < s.streams.progressOf(f).recorded || !f.meets(s.parts.Rules.Target(tx, n)) {
		return false
	}
	tx.SetVideo(n, v)
	tx.PutInode(n)
	tx.Dequeue(n.Ino)
	tx.Enqueue(n.Ino, v.End, n.Size, time.Now())
	tx.OnSuccess(s.parts.Changed)
	return true
}

// Inspect looks at a file's written bytes as they leave memory. It rules most files out as videos while their first
// bytes are at hand, which spares reading them back. The caller puts n.
func Inspect(tx *meta.Tx, n *meta.Inode, written buffer.Runs) {
	known := n.Flags&meta.HasVideo != 0
	if known {
		// Should the video be damaged next, nobody could tell whether the sketch still shows it.
		if sketch := tx.Sketch(n.Ino); sketch != nil && written[0].Off < sketch.End {
			tx.EmptySketch(n.Ino)
		}
	}
	if written[0].Off >= classify.SniffLen {
		return
	}
	n.Flags &^= meta.NotVideo
	start := written.Gapless()
	if known || start[0].Off > 0 || start.Len() < min(n.Size, classify.SniffLen) {
		return
	}
	var head [classify.SniffLen]byte
	if !classify.Sniff(head[:start.CopyAt(head[:], 0)]) {
		n.Flags |= meta.NotVideo
	}
}

// Edited looks at a change from an offset on that was no write, and reports whether the file may be a video. The
// caller puts n.
func Edited(n *meta.Inode, from int64) (mayBeVideo bool) {
	if from < classify.SniffLen {
		n.Flags &^= meta.NotVideo
	}
	return n.Flags&meta.NotVideo == 0
}
