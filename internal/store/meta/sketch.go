package meta

import (
	"math"
	"slices"
	"syscall"

	"github.com/apprfs/apprfs/internal/wire"
)

const (
	sketchKind      = 'a' // inode of the video
	sketchQueueKind = 'b' // inode of the video
	sketchTotalsKey = "y"
)

// A sketch's bytes are the extents of an inode with no name, so that repair and compaction treat them like any
// others. Its number is the video's with this bit set.
const sketchBit Ino = 1 << 62

// Sketch returns the number under which a video's sketch is stored.
func (ino Ino) Sketch() Ino { return ino | sketchBit }

// Sketched returns the video whose sketch is stored under ino.
func (ino Ino) Sketched() Ino { return ino &^ sketchBit }

// IsSketch reports whether ino holds a sketch, which is no file of a user's.
func (ino Ino) IsSketch() bool { return ino&sketchBit != 0 }

// Sketch says what a video's sketch was made from.
type Sketch struct {
	// Sum is the CRC-32C of the video's bytes below End.
	End int64
	Sum uint32
	// Low is the lowest offset that has been queued for retiering since the sketch was last worked on. That may
	// have been an edit or only a change of tier, so it sets Doubt, which lasts until Sum has been compared.
	Low   int64
	Doubt bool
	// Omitted says why the video has no sketch.
	Omitted string
}

// Untouched is the Low of a sketch whose video has not been queued.
const Untouched = math.MaxInt64

// Sketch returns a video's sketch record, or nil.
func (tx *Tx) Sketch(ino Ino) *Sketch {
	value := tx.kv.Get(key(sketchKind, uint64(ino)))
	if value == nil {
		return nil
	}
	r := wire.NewReader(value)
	s := &Sketch{wire.Read[int64](r), wire.Read[uint32](r), wire.Read[int64](r), r.Bool(), string(r.Bytes())}
	tx.finish(r, "sketch")
	return s
}

// PutSketch stores a video's sketch record.
func (tx *Tx) PutSketch(ino Ino, s *Sketch) {
	b := wire.Uint(wire.Uint(wire.Uint(nil, s.End), s.Sum), s.Low)
	tx.kv.Put(key(sketchKind, uint64(ino)), wire.Bytes(wire.Bool(b, s.Doubt), s.Omitted))
}

func (tx *Tx) touchSketch(ino Ino, from int64) {
	if s := tx.Sketch(ino); s != nil && from < s.Low {
		s.Low = from
		tx.PutSketch(ino, s)
	}
}

// SketchSize returns how many bytes of a video's sketch are stored.
func (tx *Tx) SketchSize(ino Ino) int64 {
	if n := tx.Inode(ino.Sketch()); n != nil {
		return n.Size
	}
	return 0
}

// ExtendSketch appends extents, whose offsets go on from SketchSize.
func (tx *Tx) ExtendSketch(ino Ino, extents ...Extent) {
	totals, n := tx.SketchTotals(), tx.Inode(ino.Sketch())
	if n == nil {
		n = &Inode{Ino: ino.Sketch(), Mode: syscall.S_IFREG, Links: 1, Flags: NotVideo}
		totals.Videos++
	}
	tx.Map(n, extents...)
	totals.Bytes = totals.Bytes + n.Mapped - n.Size
	n.Size = n.Mapped
	tx.PutInode(n)
	tx.putSketchTotals(totals)
}

// EmptySketch frees the bytes of a video's sketch.
func (tx *Tx) EmptySketch(ino Ino) {
	n := tx.Inode(ino.Sketch())
	if n == nil {
		return
	}
	totals := tx.SketchTotals()
	totals.Videos--
	totals.Bytes -= n.Size
	tx.putSketchTotals(totals)
	tx.Unmap(n, 0)
	tx.Dequeue(n.Ino)
	tx.kv.Delete(key(inodeKind, uint64(n.Ino)))
}

func (tx *Tx) deleteSketch(ino Ino) {
	tx.SetSketchQueued(ino, false)
	if tx.Sketch(ino) != nil {
		tx.EmptySketch(ino)
		tx.kv.Delete(key(sketchKind, uint64(ino)))
	}
}

// ShareSketch gives a clone that has no sketch the one of its source.
func (tx *Tx) ShareSketch(source, clone Ino) {
	if n := tx.Inode(source.Sketch()); n != nil {
		s := tx.Sketch(source)
		s.Doubt = true
		tx.PutSketch(clone, s)
		tx.ExtendSketch(clone, slices.Collect(tx.Extents(n, 0, n.Size))...)
	}
}

// SketchQueued reports whether a video's sketch has to be made or looked at again.
func (tx *Tx) SketchQueued(ino Ino) bool { return tx.kv.Get(key(sketchQueueKind, uint64(ino))) != nil }

// SetSketchQueued puts a video in the queue for sketching, or takes it out.
func (tx *Tx) SetSketchQueued(ino Ino, due bool) {
	if tx.SketchQueued(ino) == due {
		return
	}
	totals := tx.SketchTotals()
	if k := key(sketchQueueKind, uint64(ino)); due {
		tx.kv.Put(k, []byte{})
		totals.Queued++
	} else {
		tx.kv.Delete(k)
		totals.Queued--
	}
	tx.putSketchTotals(totals)
}

// QueuedSketches lists up to limit videos of the queue, from an inode on.
func (tx *Tx) QueuedSketches(from Ino, limit int) []Ino {
	return numbers(tx, sketchQueueKind, from, limit)
}

// SketchTotals counts the sketches, their bytes, and the videos in the queue.
type SketchTotals struct{ Videos, Bytes, Queued int64 }

// SketchTotals returns the pool's totals.
func (tx *Tx) SketchTotals() (t SketchTotals) {
	if value := tx.kv.Get(sketchTotalsKey); value != nil {
		r := wire.NewReader(value)
		t = SketchTotals{wire.Read[int64](r), wire.Read[int64](r), wire.Read[int64](r)}
		tx.finish(r, "sketch totals")
	}
	return t
}

func (tx *Tx) putSketchTotals(t SketchTotals) {
	if t == (SketchTotals{}) {
		tx.kv.Delete(sketchTotalsKey)
	} else {
		tx.kv.Put(sketchTotalsKey, wire.Uint(wire.Uint(wire.Uint(nil, t.Videos), t.Bytes), t.Queued))
	}
}
