package tend

import (
	"context"
	"errors"
	"hash/crc32"
	"time"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/video/restore"
)

const (
	// sketchSave is how much sketching a crash may lose. Saving sooner would leave more small stripes.
	sketchSave = 10 * time.Second

	omittedCostly = "it would cost more than the split saves"
	omittedTiny   = "no useful sketch fits in its share of the video's size"
)

// sketchAll works through the queue of videos whose sketches are due.
func (t *Tender) sketchAll(ctx context.Context, idle bool) (err error) {
	m := t.newMover(ctx)
	defer func() {
		// What is finished is kept, even if the work is being stopped.
		if unsaved := m.flush(); err == nil {
			err = unsaved
		}
	}()
	for from := meta.Ino(0); ; {
		due, err := view(t.pool, func(tx *meta.Tx) []meta.Ino { return tx.SketchesDue(from, 256) })
		if err != nil || len(due) == 0 {
			return err
		}
		for _, ino := range due {
			from = ino + 1
			if err := (&sketching{mover: m, ino: ino, idle: idle}).run(); err != nil {
				return err
			} else if err := m.saveSketches(); err != nil {
				return err
			}
		}
	}
}

func (m *mover) saveSketches() error {
	if time.Since(m.began) >= sketchSave {
		return m.flush()
	}
	return m.reserve()
}

// sketching is the work on one video.
type sketching struct {
	*mover
	ino  meta.Ino
	idle bool

	video  meta.Video
	size   int64 // of the video, as far as it is in extents
	record meta.Sketch
	class  meta.Class
	stored int64 // bytes of sketch, with those that wait for a flush
}

// run fails only if no other video could be sketched either.
func (s *sketching) run() error {
	t := s.t
	if ready, err := s.ready(); err != nil || !ready {
		return err
	}
	tools, err := t.ffmpeg(s.ctx, s.idle)
	if err != nil {
		return err
	}
	err = s.make(tools)
	switch {
	case err == nil, errors.Is(err, errMoved), errors.Is(err, pool.ErrStale):
	case s.ctx.Err() != nil:
		return s.ctx.Err()
	case errors.Is(err, errBusy), errors.Is(err, pool.ErrFull):
		return err
	case errors.Is(err, pool.ErrLost): // it is passed over until its disks are back
	default:
		t.pool.Log.WithError(err).WithField("file", t.pool.PathOf(s.ino)).Warn("a video could not be sketched")
		t.video.mu.Lock()
		defer t.video.mu.Unlock()
		t.video.unsketched[s.ino] = brief(err)
	}
	return nil
}

// brief keeps a failure short enough for an extended attribute.
func brief(err error) string {
	text := err.Error()
	return text[:min(len(text), 500)]
}

// ready reports whether the video is exact and sorted, and has not failed since it last changed.
func (s *sketching) ready() (bool, error) {
	p, v := s.t.pool, &s.t.video
	var edited bool
	sorted, err := view(p, func(tx *meta.Tx) bool {
		record := tx.Sketch(s.ino)
		edited = record == nil || record.Low < record.End
		return s.load(tx)
	})
	v.mu.Lock()
	if edited {
		delete(v.unsketched, s.ino)
	}
	failed := v.unsketched[s.ino] != ""
	if v.mu.Unlock(); err != nil || !sorted || failed {
		return false, err
	}
	state, unknown := p.State(s.ino)
	return unknown == nil && state.Worse(pool.Degraded) == pool.Degraded, nil
}

// load reads the video's records, and reports whether nothing but an append waits to be sorted.
func (s *sketching) load(tx *meta.Tx) bool {
	n := tx.Inode(s.ino)
	if n == nil || n.Links == 0 || !tx.SketchDue(s.ino) {
		return false
	}
	s.video, s.size, s.stored = *tx.Video(n), n.Mapped, tx.SketchSize(s.ino)
	job, queued := tx.Job(s.ino)
	return s.video.End > 0 && s.video.End <= s.size && (!queued || job.From >= s.video.End)
}

func (s *sketching) make(tools *restore.Tools) error {
	share, err := s.budget()
	if err != nil || !s.t.canRewrite(s.class) {
		return err
	} else if err := s.begin(); err != nil {
		return err
	}
	// Each try decodes it all, so a recording in which none has fitted must double before the next.
	if r := s.record; r.Omitted == omittedTiny && !r.Doubt && r.End < s.video.End && s.video.End < 2*r.End {
		return s.finish(omittedTiny)
	}
	work := s.t.progress.begin("sketch", 0, s.size)
	defer work.end()
	if err := s.check(); err != nil {
		return err
	} else if share == 0 {
		return s.finish(omittedCostly)
	}
	if err = s.draw(tools, share, work); errors.Is(err, restore.ErrBadSketch) {
		if err = s.update(s.empty); err == nil {
			err = s.draw(tools, share, work)
		}
	}
	if errors.Is(err, restore.ErrNoSketch) {
		return s.finish(omittedTiny)
	} else if err != nil {
		return err
	}
	return s.finish("")
}

// budget returns the share of the video's size that its sketch may take, and finds the class of its key bytes.
func (s *sketching) budget() (share float64, err error) {
	split := restore.Split{Full: s.t.opts.Video.FullSketch}
	var keyStored, deltaStored int64
	s.class = meta.Class{Tier: meta.Key}
	err = s.t.pool.Walk(s.ino, 0, s.video.End, func(l pool.Located) error {
		if l.DataIn.Class.Tier == meta.Key {
			s.class = l.DataIn.Class
			split.Key, split.Delta, split.Maps = split.Key+l.Data.Len-l.Window.MapLen, split.Delta+l.Delta.Len, split.Maps+l.Window.MapLen
			keyStored, deltaStored = keyStored+pool.Stored(l.DataIn, l.Data.Len), deltaStored+pool.Stored(l.DeltaIn, l.Delta.Len)
		}
		return nil
	})
	if err != nil || split.Delta == 0 {
		return 0, err
	}
	split.KeyCost, split.DeltaCost = float64(keyStored)/float64(split.Key+split.Maps), float64(deltaStored)/float64(split.Delta)
	return split.SketchShare(), nil
}

// begin starts to watch for changes. One that came before is kept as doubt, which outlasts a crash.
func (s *sketching) begin() error {
	return s.t.pool.Update(func(tx *meta.Tx) error {
		if !s.load(tx) {
			return errMoved
		}
		if s.record = (meta.Sketch{}); tx.Sketch(s.ino) != nil {
			s.record = *tx.Sketch(s.ino)
		}
		s.record.Doubt = s.record.Doubt || s.record.Low < s.record.End
		s.record.Low = meta.Untouched
		tx.PutSketch(s.ino, &s.record)
		return nil
	})
}

// current returns the sketch's record, unless the video has changed since begin other than by growing.
func (s *sketching) current(tx *meta.Tx) *meta.Sketch {
	if record := tx.Sketch(s.ino); record != nil && record.Low >= s.video.End && record.End == s.record.End && record.Sum == s.record.Sum {
		return record
	}
	return nil
}

func (s *sketching) update(fn func(*meta.Tx, *meta.Sketch)) error {
	return s.t.pool.Update(func(tx *meta.Tx) error {
		record := s.current(tx)
		if record == nil {
			return errMoved
		}
		fn(tx, record)
		tx.PutSketch(s.ino, record)
		return nil
	})
}

func (s *sketching) empty(tx *meta.Tx, _ *meta.Sketch) {
	tx.EmptySketch(s.ino)
	s.stored = 0
}

// check empties the sketch if the bytes that it was made from have changed, and records those it is made from now.
func (s *sketching) check() error {
	old, same := s.record, s.record.End <= s.video.End
	// A policy may have given the key bytes another parity since.
	if first, err := s.t.extents(s.ino.Sketch(), 0, 1); err != nil {
		return err
	} else if len(first) > 0 && first[0].DataIn.Class != s.class {
		same = false
	} else if len(first) > 0 {
		state, err := s.t.pool.State(s.ino.Sketch())
		if same = same && state != pool.Lost; err != nil {
			return err
		}
	}
	if same && old.Doubt {
		sum, err := s.sum(0, 0, old.End)
		if same = sum == old.Sum; err != nil {
			return err
		}
	}
	if !same {
		old = meta.Sketch{}
	}
	sum, err := s.sum(old.Sum, old.End, s.video.End)
	if err != nil {
		return err
	}
	err = s.update(func(tx *meta.Tx, record *meta.Sketch) {
		if record.End, record.Sum, record.Doubt = s.video.End, sum, false; !same {
			s.empty(tx, record)
		}
	})
	s.record.End, s.record.Sum = s.video.End, sum
	return err
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (s *sketching) sum(sum uint32, from, to int64) (uint32, error) {
	buf := buffer.Get(1 << 20)
	defer buf.Put()
	r := &fileReader{pool: s.t.pool, ino: s.ino, read: s.t.pool.ReadExact}
	for ; from < to; from += int64(len(buf.B)) {
		began, part := time.Now(), buf.B[:min(int64(len(buf.B)), to-from)]
		if _, err := r.ReadAt(part, from); err != nil {
			return 0, err
		} else if err := s.t.giveWay(s.ctx, began); err != nil {
			return 0, err
		}
		sum = crc32.Update(sum, castagnoli, part)
	}
	return sum, nil
}

func (s *sketching) draw(tools *restore.Tools, share float64, work *task) error {
	have, err := s.t.sketchOf(s.ino)
	if err != nil {
		return err
	}
	var last int64
	r := &fileReader{pool: s.t.pool, ino: s.ino, read: s.t.pool.ReadExact, reached: func(end int64) {
		if step := end - last; step > 0 && step <= 2<<20 { // not a seek
			work.advance(step)
		}
		last = end
	}}
	return s.t.withVideo(r, s.size, s.video.Container, func(v restore.Video) error {
		v.SketchShare = share
		return tools.Sketch(s.ctx, v, have, s.store)
	})
}

// store appends a segment. It becomes part of the sketch whole or not at all.
func (s *sketching) store(segment []byte) error {
	if same, err := view(s.t.pool, func(tx *meta.Tx) bool { return s.current(tx) != nil }); err != nil || !same {
		return errors.Join(errMoved, err)
	} else if err := s.reserve(need{s.class, int64(len(segment))}); err != nil {
		return err
	}
	e := meta.Extent{Off: s.stored, Len: int64(len(segment)), Kind: meta.Plain}
	e.Data, s.stored = s.add(s.class, func(b *pool.Bytes) { b.Append(segment) }), e.End()
	s.steps = append(s.steps, func(tx *meta.Tx) {
		if s.current(tx) != nil && tx.SketchSize(s.ino) == e.Off {
			tx.ExtendSketch(s.ino, e)
		}
	})
	if err := s.saveSketches(); err != nil || !s.idle || !s.t.restoreDue() {
		return err
	}
	return errBusy
}

// finish takes the video out of the queue, unless there is more of it by then.
func (s *sketching) finish(omitted string) error {
	s.steps = append(s.steps, func(tx *meta.Tx) {
		record := s.current(tx)
		if record == nil || omitted == "" && tx.SketchSize(s.ino) != s.stored {
			return
		} else if record.Omitted = omitted; omitted != "" {
			tx.EmptySketch(s.ino)
		}
		tx.PutSketch(s.ino, record)
		tx.SetSketchDue(s.ino, tx.Video(tx.NeedInode(s.ino)).End != s.video.End)
	})
	return nil
}
