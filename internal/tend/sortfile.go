package tend

import (
	"errors"
	"io"
	"time"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// sorting is the work on one file.
type sorting struct {
	*mover
	ino   meta.Ino
	job   meta.Job
	flags meta.Flags
	video *meta.Video
	watch *pool.Watch
	ahead pool.Stream

	due               pool.Due
	plain, key, delta meta.Class
	keyRanges         keyRanges
	frames            *classify.Map // nil if the file was not scanned
	notVideo          bool
	missed            bool // a swap was not made
}

// sortFile puts a file's bytes into the tiers they belong in. If not whole, it only packs those in the journal.
func (t *Tender) sortFile(m *mover, ino meta.Ino, whole bool) error {
	p := t.pool
	s := &sorting{mover: m, ino: ino}
	if whole {
		if err := p.EndStream(ino); err != nil {
			return err
		}
	}
	err := p.DB.Update(func(tx *meta.Tx) error {
		_, queued := tx.Job(ino)
		n := tx.Inode(ino)
		if s.watch = nil; n == nil || !queued {
			return nil
		} else if whole {
			p.Conclude(tx, n)
		}
		s.due = p.Pin(tx, n)
		if s.job, queued = tx.Job(ino); queued {
			s.flags, s.video, s.watch = n.Flags, tx.Video(n), p.Watch(tx, n)
		}
		return nil
	})
	if err != nil || s.watch == nil {
		return err
	}
	era := p.LossEra()
	s.plain, s.key, s.delta = p.Class(s.due, meta.Cold), p.Class(s.due, meta.Key), p.Class(s.due, meta.Delta)
	// With too few disks the new stripes would be weaker than the old will be once the disks are back.
	whole = whole && p.Store.Writable() > s.key.Protection(p.Scheme()).Tolerance()
	if err = s.run(whole); err == nil && whole {
		m.steps = append(m.steps, s.finish)
	}
	m.after = append(m.after, func() { p.Unwatch(ino) })
	switch {
	case errors.Is(err, pool.ErrLost):
		t.stuck[ino] = era
	case errors.Is(err, errCramped):
		return t.giveUpCopies(m, ino)
	case errors.Is(err, errMoved), errors.Is(err, pool.ErrStale):
	case err != nil:
		return err
	}
	return m.reserve()
}

// errCramped means that the pool is too nearly full for more copies.
var errCramped = errors.New("no room for copies")

func (t *Tender) giveUpCopies(m *mover, ino meta.Ino) error {
	err := m.flush()
	if err == nil {
		err = t.pool.Update(func(tx *meta.Tx) error {
			if n := tx.Inode(ino); n != nil {
				t.pool.SetHeated(tx, n, false)
			}
			return nil
		})
	}
	if err != nil {
		return err
	}
	return t.sortFile(m, ino, true)
}

// overtaken reports whether the file's policy or temperature has changed since the work began.
func (s *sorting) overtaken(tx *meta.Tx) bool {
	n := tx.Inode(s.ino)
	return n != nil && !s.t.pool.Due(tx, n).Equal(s.due)
}

func (s *sorting) unchanged() (ok bool) {
	s.t.pool.DB.Exclusively(func() { ok = s.watch.Appended() })
	return ok
}

func (s *sorting) run(whole bool) error {
	if whole && s.flags&meta.NotVideo == 0 && s.unchanged() {
		if err := s.scan(); err != nil {
			return err
		}
	}
	noVideo := s.flags&meta.NotVideo != 0 || s.frames != nil && !s.splits()
	if whole && s.due.Heated && (noVideo || s.due.CopiesVideos()) {
		s.plain.Tier = meta.Hot
	}
	if s.frames == nil || s.video == nil && !s.splits() {
		return s.unsplit(s.job.From, s.job.To, whole && (noVideo || s.due.Exact))
	}
	rest := int64(0)
	if s.splits() && !s.due.Exact {
		s.keyRanges = wholeFrames(s.due.KeyRanges, s.frames)
		if err := s.split(); err != nil {
			return err
		}
		rest = s.frames.End
	}
	return s.unsplit(rest, s.watch.Size, true)
}

func (s *sorting) splits() bool { return s.frames.Container != "" && s.frames.Reason == "" }

// reason returns why the file is not split, given the scan's own reason.
func (s *sorting) reason(scan string) string {
	if scan == "" && s.due.Exact {
		return pool.ReasonExact
	}
	return scan
}

// ReadAt gives the classifier the file.
func (s *sorting) ReadAt(p []byte, off int64) (int, error) {
	if err := s.ctx.Err(); err != nil {
		return 0, err
	}
	s.t.pool.ReadAhead(&s.ahead, s.ino, off, len(p))
	n, err := s.t.pool.ReadExact(s.ino, p, off)
	if err == nil && n < len(p) {
		if err = io.EOF; off+int64(n) < s.watch.Size {
			err = errMoved
		}
	}
	return n, err
}

func (s *sorting) scan() (err error) {
	head := make([]byte, min(s.watch.Size, classify.SniffLen))
	if _, err := s.ReadAt(head, 0); err != nil {
		return err
	}
	if s.notVideo = !classify.Sniff(head); s.notVideo {
		s.frames = &classify.Map{}
		return nil
	}
	if s.video != nil && s.video.Reason == s.reason("") && s.job.From >= s.video.End && len(s.video.Bookmark) > 0 {
		if s.frames, err = classify.Scan(s, s.watch.Size, s.video.Bookmark); err != nil || s.splits() {
			return err
		}
	}
	s.frames, err = classify.Scan(s, s.watch.Size, nil)
	return err
}

// unsplit rewrites as plain bytes what rides in the journal, and with all, whatever is in another class.
func (s *sorting) unsplit(from, to int64, all bool) error {
	for from < to {
		found, err := s.t.extents(s.ino, from, to)
		if err != nil || len(found) == 0 {
			return err
		}
		for _, l := range found {
			from = l.End()
			if l.Kind == meta.Inline || all && l.Kind != meta.Hole && l.DataIn.Class != s.plain {
				if s.lacksRoomFor(l) {
					return pool.ErrFull
				} else if err := s.rewrite(l.Off, l.End()); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// lacksRoomFor spares a full pool the reading of an extent that would take more room once it was rewritten.
func (s *sorting) lacksRoomFor(l pool.Located) bool {
	store, due := s.t.pool.Store, s.plain.Protection(s.t.pool.Scheme())
	grows := float64(l.Len)*due.Overhead(store.Writable())*0.99 > float64(s.roomOf(l))
	return grows && s.plain.Tier != meta.Hot && store.Surplus(due) < min(l.Len, s.windowLimit())
}

func (s *sorting) rewrite(from, to int64) error {
	for from < to {
		span := classify.Span{Off: from, Len: min(to-from, s.windowLimit())}
		if err := s.reserve(need{s.plain, span.Len}); err != nil {
			return err
		} else if s.plain.Tier == meta.Hot && s.t.pool.HotRoom() < 0 {
			return errCramped
		}
		err := s.move(span, false, func(data []byte) meta.Extent {
			return meta.Extent{Kind: meta.Plain, Data: s.add(s.plain, func(b *pool.Bytes) { b.Append(data) })}
		})
		if errors.Is(err, errMoved) {
			s.missed = true
		} else if err != nil {
			return err
		}
		from = span.End()
	}
	return nil
}

func (s *sorting) windowLimit() int64 {
	return min(pool.MaxWindow, s.limit(s.key)/2, s.limit(s.plain)/2)
}

// move reads a span, has store add it to the open stripes, and queues the swap. One that rests on the scan is
// made only if all the bytes that were scanned are unchanged.
func (s *sorting) move(span classify.Span, scanned bool, store func(data []byte) meta.Extent) error {
	buf := buffer.Get(int(span.Len))
	defer buf.Put()
	s.t.pool.ReadAhead(&s.ahead, s.ino, span.Off, len(buf.B))
	old, err := s.read(s.ino, buf.B, span.Off)
	if err != nil {
		return err
	}
	next := store(buf.B)
	next.Off, next.Len = span.Off, span.Len
	s.steps = append(s.steps, func(tx *meta.Tx) {
		if scanned && !s.watch.Appended() || s.overtaken(tx) {
			s.missed = true
		} else if n, ok := swap(tx, s.ino, old, next); !ok {
			s.missed = true
		} else if next.Kind == meta.Split && n.Flags&meta.HasVideo == 0 {
			tx.SetVideo(n, &meta.Video{Container: s.frames.Container, Frames: s.frames.Frames})
			tx.PutInode(n)
		}
	})
	return nil
}

// split divides the proven part of a video between the key and the delta tier, keeping what is right already.
func (s *sorting) split() error {
	work := s.t.progress.begin("split", 0, s.frames.End-s.frames.Start)
	defer work.end()
	for at := s.frames.Start; at < s.frames.End; {
		found, err := s.t.extents(s.ino, at, min(s.frames.End, at+pool.MaxWindow))
		if err != nil || len(found) == 0 {
			return err
		} else if !s.unchanged() {
			return errMoved
		}
		span := classify.Span{Off: at}
		for _, l := range found {
			right, err := s.right(l)
			if err != nil {
				return err
			} else if right && span.Len == 0 {
				span.Off = l.End()
			} else if right || l.Kind == meta.Split && l.End() < l.Window.Off+l.Window.Len && span.Off > at {
				break // the rest of that window comes into view in the next round
			} else {
				span.Len = min(l.End()-span.Off, s.windowLimit())
			}
		}
		span, allKey := s.keyRanges.cut(span)
		if span.Len > 0 {
			if err := s.splitWindow(span, allKey); err != nil {
				return err
			}
		}
		work.advance(span.End() - at)
		at = span.End()
	}
	return nil
}

// right reports whether an extent is stored as the scan says it should be.
func (s *sorting) right(l pool.Located) (bool, error) {
	span := classify.Span{Off: l.Off, Len: l.Len}
	switch {
	case l.Kind == meta.Hole:
		return true, nil
	case l.Kind == meta.Inline || l.DataIn.Class != s.key:
		return false, nil
	case l.Kind == meta.Plain:
		return s.keyRanges.cover(s.frames.Window(span).Delta()), nil
	case l.Len != l.Window.Len || l.DeltaIn.Class != s.delta || s.keyRanges.touch(span):
		return false, nil
	}
	same := false
	err := s.t.pool.Walk(s.ino, l.Off, l.Off+1, func(now pool.Located) error {
		if !now.Equal(l.Extent) {
			return errMoved
		}
		stored, err := s.t.pool.FrameMap(now)
		same = err == nil && stored.Layout().Drafts(s.frames.Window(span).Layout())
		return err
	})
	return same, err
}

func (s *sorting) splitWindow(span classify.Span, allKey bool) error {
	d := pool.AllKey(span)
	if !allKey {
		d = s.t.pool.Divide(s.frames.Window(span))
	}
	if err := s.reserve(need{s.key, d.KeyLen}, need{s.delta, d.DeltaLen}); err != nil {
		return err
	} else if err := s.keepRoom(); err != nil {
		return err
	}
	return s.move(span, true, func(data []byte) meta.Extent {
		var deltaPiece meta.Piece
		keyPiece := s.add(s.key, func(key *pool.Bytes) {
			if d.DeltaLen == 0 {
				d.Store(key, nil, data)
			} else {
				deltaPiece = s.add(s.delta, func(delta *pool.Bytes) { d.Store(key, delta, data) })
			}
		})
		return d.Extent(keyPiece, deltaPiece)
	})
}

// finish records the outcome and ends the job, as far as the file has stayed as it was.
func (s *sorting) finish(tx *meta.Tx) {
	n := tx.Inode(s.ino)
	job, queued := tx.Job(s.ino)
	if n == nil || !queued {
		return
	}
	if s.overtaken(tx) {
		tx.OnSuccess(s.t.pool.Changed.Raise)
		return
	}
	tx.Dequeue(s.ino)
	// A walk after a change of policy widens a job without changing the file.
	widened := job.From < s.job.From || min(job.To, s.watch.Size) > s.job.To
	if s.missed || widened || !s.watch.Appended() {
		tx.Enqueue(s.ino, job.From, job.To, time.Now())
		return
	}
	if s.watch.Low != pool.Unchanged || n.Size != s.watch.Size {
		tx.Enqueue(s.ino, s.watch.Size, max(job.To, n.Size), time.Now())
	}
	switch f := s.frames; {
	case f == nil:
		return
	case f.Container != "":
		tx.SetVideo(n, &meta.Video{Container: f.Container, Reason: s.reason(f.Reason), Frames: f.Frames, End: f.End, Bookmark: f.Bookmark})
	default:
		if tx.SetVideo(n, nil); s.notVideo && s.watch.Low >= classify.SniffLen {
			n.Flags |= meta.NotVideo
		}
	}
	tx.PutInode(n)
	s.t.pool.Pin(tx, n)
}
