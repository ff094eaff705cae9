package retier

import (
	"errors"
	"io"
	"time"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/tend/mover"
	"github.com/apprfs/apprfs/internal/video/split"
)

var errNoHotRoom = errors.New("the pool is too nearly full for more copies")

// file is the work on one file.
type file struct {
	*pass
	ino   meta.Ino
	watch *content.Watch
	ahead content.Stream
	// scanEnd is how far the classifier has read.
	scanEnd int64

	// These are as the work found them.
	entry  meta.Job
	flags  meta.Flags
	video  *meta.Video
	target tiering.Target

	plain, key, delta meta.Class
	keyRanges         keyRanges
	frames            *classify.Map // nil if the file was not scanned
	notVideo          bool
	missed            bool // a swap was not made
}

// moveFile puts a file's bytes into the tiers where they belong. If not whole, it only packs those in the journal.
func (p *pass) moveFile(ino meta.Ino, whole bool) error {
	f := &file{pass: p, ino: ino}
	if err := f.begin(whole); err != nil || f.watch == nil {
		return err
	}
	era, due := p.Losses.Era(), whole
	// With too few disks the new stripes would be weaker than the old will be once the disks are back.
	whole = whole && p.CanWrite(f.key) && f.flags&meta.Trashed == 0
	err := f.place(whole)
	if err == nil && whole {
		p.mover.Then(f.finish)
	} else if err == nil && due && f.flags&meta.Trashed != 0 {
		p.mover.Then(f.shelve)
	}
	p.mover.Finally(func() { p.Watches.Stop(ino) })
	switch {
	case errors.Is(err, stripe.ErrLost):
		p.job.unreadable[ino] = era
	case errors.Is(err, errNoHotRoom):
		return p.giveUpCopies(ino)
	case errors.Is(err, mover.ErrChanging), errors.Is(err, meta.ErrStale):
	case err != nil:
		return err
	}
	return p.mover.Reserve()
}

func (p *pass) giveUpCopies(ino meta.Ino) error {
	if err := p.mover.Flush(); err != nil {
		return err
	}
	err := p.Scheduler.Room.Update(func(tx *meta.Tx) error {
		if n := tx.Inode(ino); n != nil {
			p.Queue.SetHeated(tx, n, false)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return p.moveFile(ino, true)
}

// begin starts to watch the file, unless there turns out to be nothing to do.
func (f *file) begin(whole bool) error {
	if whole && f.Streams.End(f.ino) {
		if err := f.Scheduler.Room.Commit(); err != nil {
			return err
		}
	}
	err := f.DB.Update(func(tx *meta.Tx) error {
		f.watch = nil
		_, queued := tx.Job(f.ino)
		n := tx.Inode(f.ino)
		if n == nil || !queued {
			return nil
		} else if whole {
			f.Streams.Conclude(tx, n)
		}
		f.target = f.Rules.ApplyPin(tx, n, f.HotRoom)
		f.entry, queued = tx.Job(f.ino)
		if queued {
			f.flags = n.Flags
			f.video = tx.Video(n)
			f.watch = f.Watches.Start(tx, n)
		}
		return nil
	})
	f.plain = f.Rules.Class(f.target, meta.Cold)
	f.key = f.Rules.Class(f.target, meta.Key)
	f.delta = f.Rules.Class(f.target, meta.Delta)
	return err
}

// retargeted reports whether the file's policy or temperature has changed since the work began.
func (f *file) retargeted(tx *meta.Tx) bool {
	n := tx.Inode(f.ino)
	return n != nil && !f.Rules.Target(tx, n).Equal(f.target)
}

func (f *file) place(whole bool) error {
	if whole && f.flags&meta.NotVideo == 0 && f.watch.Intact() {
		if err := f.scan(); err != nil {
			return err
		}
	}
	noVideo := f.flags&meta.NotVideo != 0 || f.frames != nil && !f.splits()
	if whole && f.target.Heated && (noVideo || f.target.CopiesVideos()) {
		f.plain.Tier = meta.Hot
	}
	if f.frames == nil || f.video == nil && !f.splits() {
		return f.makePlain(f.entry.From, f.entry.To, whole && (noVideo || f.target.Exact))
	}
	plainFrom := int64(0)
	if f.splits() && !f.target.Exact {
		f.keyRanges = wholeFrames(f.target.KeyRanges, f.frames)
		if err := f.split(); err != nil {
			return err
		}
		plainFrom = f.frames.End
	}
	return f.makePlain(plainFrom, f.watch.Size, true)
}

func (f *file) splits() bool { return f.frames.Container != "" && f.frames.Reason == "" }

// reason returns why the file is not split, given the scan's own reason.
func (f *file) reason(scan string) string {
	if scan == "" && f.target.Exact {
		return tiering.ReasonExact
	}
	return scan
}

// ReadAt gives the classifier the file.
func (f *file) ReadAt(p []byte, off int64) (int, error) {
	if err := f.ctx.Err(); err != nil {
		return 0, err
	}
	f.readAheadOfScan(off, off+int64(len(p)))
	n, err := f.Files.ReadExact(f.ino, p, off)
	switch {
	case err != nil || n == len(p):
		return n, err
	case off+int64(n) < f.watch.Size:
		return n, mover.ErrChanging
	}
	return n, io.EOF
}

// readAheadOfScan counts the bytes that a scan skips as read. It looks only at the start of each frame, and a disk
// passes over the rest sooner than it answers that many requests.
func (f *file) readAheadOfScan(from, to int64) {
	const maxSkip = 4 << 20
	if max(from-f.scanEnd, f.scanEnd-from) <= maxSkip {
		from = f.scanEnd
	}
	if from < to {
		f.scanEnd = to
		f.Files.ReadAhead(&f.ahead, f.ino, from, int(to-from))
	}
}

func (f *file) scan() (err error) {
	head := make([]byte, min(f.watch.Size, classify.SniffLen))
	if _, err := f.ReadAt(head, 0); err != nil {
		return err
	}
	f.notVideo = !classify.Sniff(head)
	if f.notVideo {
		f.frames = &classify.Map{}
		return nil
	}
	// A video that has only grown is scanned from where the last scan stopped.
	if v := f.video; v != nil && v.Reason == f.reason("") && f.entry.From >= v.End && len(v.Bookmark) > 0 {
		f.frames, err = classify.Scan(f, f.watch.Size, v.Bookmark)
		if err != nil || f.splits() {
			return err
		}
	}
	f.frames, err = classify.Scan(f, f.watch.Size, nil)
	return err
}

// makePlain rewrites as plain bytes what rides in the journal, and with all, whatever is in another class.
func (f *file) makePlain(from, to int64, all bool) error {
	for from < to {
		found, err := f.DB.FirstExtents(f.ino, from, to)
		if err != nil || len(found) == 0 {
			return err
		}
		for _, l := range found {
			from = l.End()
			if l.Kind == meta.Inline || all && l.Kind != meta.Hole && l.DataIn.Class != f.plain {
				if err := f.rewrite(l); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// lacksRoomFor spares a full pool the reading of an extent that would take more room once it was rewritten.
func (f *file) lacksRoomFor(l meta.Located) bool {
	grows := mover.Grows(float64(l.Len)*f.Overhead(f.plain), float64(f.RoomOf(l)))
	return grows && f.plain.Tier != meta.Hot && !f.Scheduler.Room.Spare.Exists() && !f.Scheduler.Room.Trash.Exists() &&
		f.Store.Surplus(f.Rules.Protection(f.plain)) < min(l.Len, f.windowLimit())
}

func (f *file) rewrite(l meta.Located) error {
	if f.lacksRoomFor(l) {
		return stripe.ErrFull
	}
	for from := l.Off; from < l.End(); {
		span := classify.Span{Off: from, Len: min(l.End()-from, f.windowLimit())}
		if err := f.mover.Reserve(tiering.Need{Class: f.plain, Bytes: span.Len}); err != nil {
			return err
		} else if f.plain.Tier == meta.Hot && f.HotRoom() < 0 {
			return errNoHotRoom
		}
		err := f.moveSpan(span, false, func(data []byte) meta.Extent {
			return meta.Extent{Kind: meta.Plain, Data: f.mover.Append(f.plain, data)}
		})
		if errors.Is(err, mover.ErrChanging) {
			f.missed = true
		} else if err != nil {
			return err
		}
		from = span.End()
	}
	return nil
}

func (f *file) windowLimit() int64 {
	return min(split.MaxWindow, f.Rules.WindowLimit(f.mover.Space(f.key)), f.mover.Limit(f.plain)/2)
}

// moveSpan reads a span, has store add it to the open stripes, and queues the swap. One that rests on the scan is
// made only if all the bytes that were scanned are unchanged.
func (f *file) moveSpan(span classify.Span, scanned bool, store func(data []byte) meta.Extent) error {
	buf := buffer.Get(int(span.Len))
	defer buf.Put()
	f.Files.ReadAhead(&f.ahead, f.ino, span.Off, len(buf.B))
	old, err := f.mover.Read(f.ino, buf.B, span.Off)
	if err != nil {
		return err
	}
	next := store(buf.B)
	next.Off, next.Len = span.Off, span.Len
	f.mover.Then(func(tx *meta.Tx) {
		if scanned && !f.watch.Intact() || f.retargeted(tx) {
			f.missed = true
		} else if n, swapped := mover.Swap(tx, f.ino, old, next); !swapped {
			f.missed = true
		} else if next.Kind == meta.Split && n.Flags&meta.HasVideo == 0 {
			tx.SetVideo(n, &meta.Video{Container: f.frames.Container, Frames: f.frames.Frames})
			tx.PutInode(n)
		}
	})
	return nil
}

// finish records the outcome and takes the file out of the queue, as far as it has stayed as it was.
func (f *file) finish(tx *meta.Tx) {
	n := tx.Inode(f.ino)
	entry, queued := tx.Job(f.ino)
	if n == nil || !queued {
		return
	} else if f.retargeted(tx) {
		tx.OnSuccess(f.Queue.Grown.Raise)
		return
	}
	tx.Dequeue(f.ino)
	// A walk after a change of policy widens the entry without changing the file.
	widened := entry.From < f.entry.From || min(entry.To, f.watch.Size) > f.entry.To
	if f.missed || widened || !f.watch.Intact() {
		tx.Enqueue(f.ino, entry.From, entry.To, time.Now())
		return
	}
	if f.watch.Low() != content.Unchanged || n.Size != f.watch.Size {
		tx.Enqueue(f.ino, f.watch.Size, max(entry.To, n.Size), time.Now())
	}
	if f.frames != nil {
		f.recordScan(tx, n)
	}
	f.Rules.QueueIfAway(tx, n)
	if n.Flags&meta.Trashed != 0 { // it has been deleted meanwhile
		f.Shelve(tx, n)
	}
}

// shelve ends the work on a file in the trash, which is not worth moving, unless it has been written to meanwhile.
func (f *file) shelve(tx *meta.Tx) {
	if entry, queued := tx.Job(f.ino); queued && entry == f.entry {
		f.Shelve(tx, tx.NeedInode(f.ino))
	}
}

func (f *file) recordScan(tx *meta.Tx, n *meta.Inode) {
	if m := f.frames; m.Container != "" {
		tx.SetVideo(n, &meta.Video{Container: m.Container, Reason: f.reason(m.Reason), Frames: m.Frames, End: m.End, Bookmark: m.Bookmark})
	} else {
		tx.SetVideo(n, nil)
		if f.notVideo && f.watch.Low() >= classify.SniffLen {
			n.Flags |= meta.NotVideo
		}
	}
	tx.PutInode(n)
	f.Rules.ApplyPin(tx, n, f.HotRoom)
}
