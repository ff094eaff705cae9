package sketch

import (
	"context"
	"errors"
	"hash/crc32"
	"time"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/tend/ffmpeg"
	"github.com/apprfs/apprfs/internal/tend/mover"
	"github.com/apprfs/apprfs/internal/tend/schedule"
	"github.com/apprfs/apprfs/internal/video/restore"
)

const (
	// saveEvery is how much sketching a crash may lose. Saving sooner would leave more small stripes.
	saveEvery = 10 * time.Second

	omittedCostly = "it would cost more than the split saves"
	omittedTiny   = "no useful sketch fits in its share of the video's size"
)

// work is that on one video.
type work struct {
	*Parts
	job   *Job
	ctx   context.Context
	mover *mover.Mover
	ino   meta.Ino
	idle  bool

	video  meta.Video
	size   int64 // of the video, as far as it is in extents
	record meta.Sketch
	class  meta.Class
	stored int64 // bytes of sketch, with those that wait for a flush
	// timed is when the time spent was last added to the backlog's pace.
	timed time.Time
}

// run fails only if no other video could be sketched either.
func (w *work) run() error {
	if ready, err := w.ready(); err != nil || !ready {
		return err
	}
	tools, err := w.FFmpeg.Tools(w.ctx, w.idle)
	if err != nil {
		return err
	}
	w.timed = time.Now()
	err = w.make(tools)
	w.job.backlog.spend(time.Since(w.timed))
	switch {
	case err == nil, errors.Is(err, mover.ErrChanging), errors.Is(err, meta.ErrStale):
	case w.ctx.Err() != nil:
		return w.ctx.Err()
	case errors.Is(err, errInterrupted), errors.Is(err, stripe.ErrFull):
		return err
	case errors.Is(err, stripe.ErrLost): // it is passed over until its disks are back
	default:
		w.Log.WithError(err).WithField("file", w.DB.PathOf(w.ino)).Warn("a video could not be sketched")
		w.job.setFailure(w.ino, fileinfo.Brief(err))
	}
	return nil
}

// ready reports whether the video is exact and in its tiers, and has not failed since it last changed.
func (w *work) ready() (bool, error) {
	var changed bool
	placed, err := meta.Read(w.DB, func(tx *meta.Tx) bool {
		changed = edited(tx, w.ino)
		return w.load(tx)
	})
	if changed {
		w.job.setFailure(w.ino, "")
	}
	if err != nil || !placed || w.job.failure(w.ino) != "" {
		return false, err
	}
	state, unknown := w.Files.State(w.ino)
	return unknown == nil && !state.Damaged(), nil
}

// saveIfDue makes what has been sketched part of the pool, now and then.
func (w *work) saveIfDue() error {
	if w.mover.Age() >= saveEvery {
		return w.mover.Flush()
	}
	return w.mover.Reserve()
}

// load reads the video's records, and reports whether nothing but an append waits to be moved to its tiers.
func (w *work) load(tx *meta.Tx) bool {
	n := tx.Inode(w.ino)
	if n == nil || n.Links == 0 || !tx.SketchQueued(w.ino) {
		return false
	}
	w.video, w.size, w.stored = *tx.Video(n), n.Mapped, tx.SketchSize(w.ino)
	job, queued := tx.Job(w.ino)
	return w.video.End > 0 && w.video.End <= w.size && (!queued || job.From >= w.video.End)
}

func (w *work) make(tools *restore.Tools) error {
	allowance, err := w.budget()
	if err != nil || !w.CanWrite(w.class) {
		return err
	} else if err := w.begin(); err != nil {
		return err
	}
	// Each try decodes it all, so a recording in which none has fitted must double before the next.
	if r := w.record; r.Omitted == omittedTiny && !r.Doubt && r.End < w.video.End && w.video.End < 2*r.End {
		return w.finish(omittedTiny)
	}
	task := w.Scheduler.Progress.Begin("sketch", 0, w.size)
	defer task.End()
	if err := w.check(); err != nil {
		return err
	} else if allowance.Share == 0 {
		return w.finish(omittedCostly)
	}
	if err = w.draw(tools, allowance, task); errors.Is(err, restore.ErrBadSketch) {
		if err = w.update(w.empty); err == nil {
			err = w.draw(tools, allowance, task)
		}
	}
	if errors.Is(err, restore.ErrNoSketch) {
		return w.finish(omittedTiny)
	} else if err != nil {
		return err
	}
	return w.finish("")
}

// budget returns what the video's sketch may take, and finds the class of its key bytes.
func (w *work) budget() (allowance restore.Allowance, err error) {
	split := restore.Split{Full: w.Full}
	var keyStored, deltaStored int64
	w.class = meta.Class{Tier: meta.Key}
	err = w.Files.Walk(w.ino, 0, w.video.End, func(l meta.Located) error {
		if l.DataIn.Class.Tier == meta.Key {
			w.class = l.DataIn.Class
			split.Key += l.Data.Len - l.Window.MapLen
			split.Delta += l.Delta.Len
			split.Maps += l.Window.MapLen
			keyStored += l.DataIn.RoomFor(l.Data.Len)
			deltaStored += w.roomAtFloor(l.DeltaIn, l.Delta.Len)
		}
		return nil
	})
	if err != nil || split.Delta == 0 {
		return allowance, err
	}
	split.KeyCost = float64(keyStored) / float64(split.Key+split.Maps)
	split.DeltaCost = float64(deltaStored) / float64(split.Delta)
	return split.Allowance(), nil
}

// roomAtFloor leaves out spare parity. A sketch is for the time when that has been given back.
func (w *work) roomAtFloor(in meta.Stripe, bytes int64) int64 {
	if w.Rules.MayHaveSpare(in) {
		return int64(float64(bytes) * w.Overhead(in.Class))
	}
	return in.RoomFor(bytes)
}

// begin starts to watch for changes. One that came before is kept as doubt, which outlasts a crash.
func (w *work) begin() error {
	return w.Scheduler.Room.Update(func(tx *meta.Tx) error {
		if !w.load(tx) {
			return mover.ErrChanging
		}
		w.record = (meta.Sketch{})
		if tx.Sketch(w.ino) != nil {
			w.record = *tx.Sketch(w.ino)
		}
		w.record.Doubt = w.record.Doubt || w.record.Low < w.record.End
		w.record.Low = meta.Untouched
		tx.PutSketch(w.ino, &w.record)
		return nil
	})
}

// current returns the sketch's record, unless the video has changed since begin other than by growing.
func (w *work) current(tx *meta.Tx) *meta.Sketch {
	if record := tx.Sketch(w.ino); record != nil && record.Low >= w.video.End && record.End == w.record.End && record.Sum == w.record.Sum {
		return record
	}
	return nil
}

func (w *work) update(fn func(*meta.Tx, *meta.Sketch)) error {
	return w.Scheduler.Room.Update(func(tx *meta.Tx) error {
		record := w.current(tx)
		if record == nil {
			return mover.ErrChanging
		}
		fn(tx, record)
		tx.PutSketch(w.ino, record)
		return nil
	})
}

func (w *work) empty(tx *meta.Tx, _ *meta.Sketch) {
	tx.EmptySketch(w.ino)
	w.stored = 0
	delete(w.job.cursors, w.ino)
}

// check empties the sketch if the bytes that it was made from have changed, and records those it is made from now.
func (w *work) check() error {
	old, same := w.record, w.record.End <= w.video.End
	// A policy may have given the key bytes another parity since.
	if first, err := w.DB.FirstExtents(w.ino.Sketch(), 0, 1); err != nil {
		return err
	} else if len(first) > 0 && first[0].DataIn.Class != w.class {
		same = false
	} else if len(first) > 0 {
		state, err := w.Files.State(w.ino.Sketch())
		same = same && state != content.Lost
		if err != nil {
			return err
		}
	}
	if same && old.Doubt {
		sum, err := w.sum(0, 0, old.End)
		same = sum == old.Sum
		if err != nil {
			return err
		}
	}
	if !same {
		old = meta.Sketch{}
	}
	sum, err := w.sum(old.Sum, old.End, w.video.End)
	if err != nil {
		return err
	}
	err = w.update(func(tx *meta.Tx, record *meta.Sketch) {
		record.End, record.Sum, record.Doubt = w.video.End, sum, false
		if !same {
			w.empty(tx, record)
		}
	})
	w.record.End, w.record.Sum = w.video.End, sum
	return err
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (w *work) sum(sum uint32, from, to int64) (uint32, error) {
	buf := buffer.Get(1 << 20)
	defer buf.Put()
	r := w.FFmpeg.Open(w.ino)
	for ; from < to; from += int64(len(buf.B)) {
		began, part := time.Now(), buf.B[:min(int64(len(buf.B)), to-from)]
		if _, err := r.ReadAt(part, from); err != nil {
			return 0, err
		} else if err := w.Scheduler.GiveWay(w.ctx, began); err != nil {
			return 0, err
		}
		sum = crc32.Update(sum, castagnoli, part)
	}
	return sum, nil
}

func (w *work) draw(tools *restore.Tools, allowance restore.Allowance, task *schedule.Task) error {
	have, err := w.FFmpeg.Sketch(w.ino)
	if err != nil {
		return err
	}
	var last, furthest int64
	r := w.FFmpeg.Open(w.ino)
	r.Reached = func(end int64) {
		if step := end - last; step > 0 && step <= 2<<20 { // not a seek
			step, furthest = max(min(step, end-furthest), 0), max(furthest, end)
			task.Advance(step)
			w.job.backlog.advance(w.ino, furthest, step, time.Since(w.timed))
			w.timed = time.Now()
		}
		last = end
	}
	return ffmpeg.WithVideo(r, w.size, &w.video, func(v restore.Video) error {
		return tools.Sketch(w.ctx, restore.SketchJob{Video: v, Allowance: allowance, Have: have, Cursor: w.job.cursor(w.ino), Emit: w.store})
	})
}

// store appends a segment. It becomes part of the sketch whole or not at all.
func (w *work) store(segment []byte) error {
	if same, err := meta.Read(w.DB, func(tx *meta.Tx) bool { return w.current(tx) != nil }); err != nil || !same {
		return errors.Join(mover.ErrChanging, err)
	} else if err := w.mover.Reserve(tiering.Need{Class: w.class, Bytes: int64(len(segment))}); err != nil {
		return err
	}
	e := meta.Extent{Off: w.stored, Len: int64(len(segment)), Kind: meta.Plain}
	e.Data = w.mover.Append(w.class, segment)
	w.stored = e.End()
	w.mover.Then(func(tx *meta.Tx) {
		if w.current(tx) != nil && tx.SketchSize(w.ino) == e.Off {
			tx.ExtendSketch(w.ino, e)
		}
	})
	if err := w.saveIfDue(); err != nil || !w.idle || !w.Interrupt() {
		return err
	}
	return errInterrupted
}

// finish takes the video out of the queue, unless there is more of it by then.
func (w *work) finish(omitted string) error {
	w.mover.Then(func(tx *meta.Tx) {
		record := w.current(tx)
		if record == nil || omitted == "" && tx.SketchSize(w.ino) != w.stored {
			return
		}
		record.Omitted = omitted
		if omitted != "" {
			tx.EmptySketch(w.ino)
		}
		tx.PutSketch(w.ino, record)
		tx.SetSketchQueued(w.ino, tx.Video(tx.NeedInode(w.ino)).End != w.video.End)
	})
	return nil
}
