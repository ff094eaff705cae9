package ingest

import (
	"errors"
	"time"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/video/split"
)

var (
	errGivenUp = errors.New("the file cannot be split as it is written")
	errSealed  = errors.New("some of the window has left the dirty bytes")
)

// splitUpTo splits a stream's windows as far as video goes, down to a rest of less than least bytes. If it fails it
// gives the stream up, which costs nothing but a second writing. The caller holds mu.
func (s *Splitter) splitUpTo(f *Stream, video meta.Video, least int64, window func(classify.Span) *classify.Window) bool {
	for video.End-f.split >= least {
		span := classify.Span{Off: f.split, Len: min(video.End-f.split, f.window())}
		d := split.Divide(window(span), s.parts.Log)
		if s.splitWindow(f, video, d) != nil {
			s.giveUp(f)
			return false
		}
		f.split = d.End()
	}
	return true
}

func (s *Splitter) splitWindow(f *Stream, video meta.Video, d split.Division) error {
	// With too few disks even the key bytes would be weak, and background work waits for them too.
	if s.parts.WritableDisks() <= s.parts.Rules.Tolerance(f.key) {
		return errGivenUp
	}
	err := s.moveWindow(f, video, d, nil)
	if !errors.Is(err, errSealed) {
		return err
	}
	// It was sealed before it could be proven, and no room was promised for writing it again.
	buf := buffer.Get(int(d.Len))
	defer buf.Put()
	if _, err := s.parts.Open(f.ino).ReadAt(buf.B, d.Off); err != nil || s.parts.Room.Space().Free < d.Len {
		return errGivenUp
	}
	return s.moveWindow(f, video, d, buffer.Runs{{Off: d.Off, Data: buf.B}})
}

// moveWindow puts a window's bytes in the buffer's open stripes: those given, or else the dirty ones.
func (s *Splitter) moveWindow(f *Stream, video meta.Video, d split.Division, given buffer.Runs) error {
	defer s.parts.Changed()
	needs := []tiering.Need{{Class: f.key, Bytes: d.KeyLen}, {Class: f.delta, Bytes: d.DeltaLen}}
	for {
		var busy <-chan struct{}
		err := s.parts.DB.Update(func(tx *meta.Tx) error {
			if !s.streams.has(f) || s.parts.Buffer.Failure() != nil {
				return errGivenUp
			}
			n := tx.NeedInode(f.ino)
			if !f.meets(s.parts.Rules.Target(tx, n)) {
				return errGivenUp
			}
			content := given
			if content == nil {
				content = s.parts.Buffer.Runs(f.ino, d.Off, d.End())
			}
			if len(content) == 0 || content[0].Off > d.Off || content.Gapless().Len() < d.End() {
				return errSealed
			}
			busy = s.parts.Buffer.MakeWay(needs, f.stripeLimit)
			if busy == nil {
				pieces := s.parts.Buffer.Move(tx, f.ino, d.Off, d.End(), needs, func(into []*buffer.Slabs) {
					d.Store(into[0], into[1], content)
				})
				s.mapWindow(tx, n, f, video, d.Extent(pieces[0], pieces[1]))
			}
			return nil
		})
		if err != nil || busy == nil {
			return err
		}
		<-busy
	}
}

func (s *Splitter) mapWindow(tx *meta.Tx, n *meta.Inode, f *Stream, video meta.Video, e meta.Extent) {
	tx.Map(n, e)
	if s.streams.progressOf(f).recorded == 0 {
		// With no End, the record says that the file is a video, but nothing of how far it is split.
		tx.SetVideo(n, &meta.Video{Container: video.Container, Frames: video.Frames})
	}
	tx.PutInode(n)
	tx.Enqueue(n.Ino, e.Off, e.End(), time.Now())
	tx.OnSuccess(func() {
		s.streams.update(f, func(p *progress) { p.newest = max(p.newest, e.Data.Stripe, e.Delta.Stripe) })
	})
}
