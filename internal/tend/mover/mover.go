// Package mover is the one way in which bytes change stripes: read live extents, write them to the classes where
// they belong, and swap the extents if they have not changed meanwhile. The old stripes outlive the swap's commit.
//
// It is no job itself. Those that move data each make a Mover.
package mover

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// maxSteps bounds a transaction.
const maxSteps = 4096

// ErrChanging means that a range was rewritten between two looks at it.
var ErrChanging = errors.New("the file is changing")

var errDiskFailed = errors.New("a disk failed while data was being moved")

// Parts are what a Mover works with. The jobs that make one need them too.
type Parts struct {
	DB        *meta.DB
	Store     *stripe.Store
	Rules     *tiering.Rules
	Files     *content.Reader
	Scheduler *schedule.Scheduler
}

// CanWrite reports whether enough disks work to give a class its full protection.
func (p Parts) CanWrite(class meta.Class) bool { return p.Store.Writable() > p.Rules.Tolerance(class) }

// Overhead returns what is stored for each byte of a class, in the widest stripe that the disks allow.
func (p Parts) Overhead(class meta.Class) float64 {
	return p.Rules.Protection(class).Overhead(p.Store.Writable())
}

// RoomOf returns the room that an extent takes.
func (p Parts) RoomOf(l meta.Located) int64 {
	switch l.Kind {
	case meta.Inline:
		return l.Len * int64(p.Store.Writable())
	case meta.Plain:
		return l.DataIn.RoomFor(l.Len)
	case meta.Split:
		return (l.DataIn.RoomFor(l.Data.Len) + l.DeltaIn.RoomFor(l.Delta.Len)) * l.Len / l.Window.Len
	}
	return 0
}

// Mover gathers moves until a stripe is full, and then makes them together. It is for one goroutine.
type Mover struct {
	parts  Parts
	ctx    context.Context
	spaces map[meta.Class]stripe.Space
	moved  bool
	batch  batch
}

// batch is the moves since the last Flush.
type batch struct {
	began time.Time
	open  map[meta.Class]*openStripe
	// steps run in one transaction, once the open stripes are durable.
	steps []func(*meta.Tx)
	// cleanups run once they have, or have been given up.
	cleanups []func()
	// freed is the room that the bytes in the open stripes will leave behind.
	freed float64
	// compacts says that some of them come from stripes that are being emptied.
	compacts bool
}

type openStripe struct {
	buffer.Slabs
	id stripe.ID
	// level is the most spare parity that any of its bytes have where they are now.
	level int
}

// New returns a Mover that stops when ctx ends. The caller ends with Flush or Abandon.
func New(ctx context.Context, parts Parts) *Mover {
	m := &Mover{parts: parts, ctx: ctx, spaces: map[meta.Class]stripe.Space{}}
	m.Abandon()
	return m
}

// Moved reports whether any bytes have changed stripes.
func (m *Mover) Moved() bool { return m.moved }

// Empty reports whether nothing waits for a Flush.
func (m *Mover) Empty() bool { return len(m.batch.steps) == 0 }

// Age returns how long ago the last Flush was.
func (m *Mover) Age() time.Duration { return time.Since(m.batch.began) }

// Space returns the room for a class, as it was when the Mover first asked.
func (m *Mover) Space(class meta.Class) stripe.Space {
	if _, known := m.spaces[class]; !known {
		m.spaces[class] = m.parts.Scheduler.Room.SpaceFor(class)
	}
	return m.spaces[class]
}

// Limit returns the length of a full stripe.
func (m *Mover) Limit(class meta.Class) int64 { return m.Space(class).Stripe }

// left returns how much more the class's open stripe takes.
func (m *Mover) left(class meta.Class) int64 {
	if s := m.batch.open[class]; s != nil {
		return m.Limit(class) - s.Len()
	}
	return m.Limit(class)
}

// Reserve flushes unless all of needs fit, and one more step. The caller must have no Store.Hold.
func (m *Mover) Reserve(needs ...tiering.Need) error {
	tooLong := func(n tiering.Need) bool { return n.Bytes > m.left(n.Class) }
	if len(m.batch.steps) >= maxSteps || slices.ContainsFunc(needs, tooLong) {
		return m.Flush()
	}
	return m.ctx.Err()
}

// Add appends to a class's open stripe whatever fill does, and returns where that is.
func (m *Mover) Add(class meta.Class, fill func(*buffer.Slabs)) meta.Piece {
	s := m.batch.open[class]
	if s == nil {
		s = &openStripe{id: m.parts.DB.NewStripeID()}
		m.batch.open[class] = s
	}
	off := s.Len()
	fill(&s.Slabs)
	return meta.Piece{Stripe: s.id, Off: off, Len: s.Len() - off}
}

// Append is Add for bytes as they are.
func (m *Mover) Append(class meta.Class, data []byte) meta.Piece {
	return m.Add(class, func(s *buffer.Slabs) { s.Append(data) })
}

// Then has step run in the transaction that records the open stripes.
func (m *Mover) Then(step func(*meta.Tx)) { m.batch.steps = append(m.batch.steps, step) }

// Finally has cleanup run once the steps so far have, or have been given up.
func (m *Mover) Finally(cleanup func()) { m.batch.cleanups = append(m.batch.cleanups, cleanup) }

// Read fills dst with the bytes of a file from off, which are about to be moved, and returns the extents that they
// came from.
func (m *Mover) Read(ino meta.Ino, dst []byte, off int64) (from []meta.Extent, err error) {
	at, end := off, off+int64(len(dst))
	err = m.parts.Files.Walk(ino, off, end, func(l meta.Located) error {
		l = l.Clip(at, end)
		if l.Off != at || l.Kind == meta.Plain && !l.DataIn.Placed() {
			return ErrChanging
		}
		from = append(from, l.Extent)
		at = l.End()
		// A home shard's room comes back only once its set has been regrouped, which is too late to count on.
		if !l.DataIn.IsHomeShard() && !l.DeltaIn.IsHomeShard() {
			m.batch.freed += float64(m.parts.RoomOf(l))
		}
		return m.parts.Files.ReadExtent(l, dst[l.Off-off:l.End()-off])
	})
	if err == nil && at != end {
		err = ErrChanging
	}
	return from, err
}

// Swap puts next in place of old, which covers the same range, if that is still what the file has there.
func Swap(tx *meta.Tx, ino meta.Ino, old []meta.Extent, next meta.Extent) (n *meta.Inode, swapped bool) {
	n = tx.Inode(ino)
	if n == nil {
		return nil, false
	}
	var current []meta.Extent
	for e := range tx.Extents(n, next.Off, next.End()) {
		current = append(current, e.Clip(next.Off, next.End()))
	}
	if !slices.EqualFunc(current, old, meta.Extent.Equal) {
		return n, false
	}
	tx.Map(n, next)
	tx.PutInode(n)
	return n, true
}

// Flush writes the open stripes and runs the steps. If it fails, the files are as they were.
func (m *Mover) Flush() error {
	defer m.Abandon()
	if m.Empty() {
		return m.ctx.Err()
	}
	room := m.parts.Scheduler.Room
	var needs []tiering.Need
	for class, s := range m.batch.open {
		needs = append(needs, tiering.Need{Class: class, Bytes: 2 * s.Len()})
	}
	if room.Crowds(needs...) {
		if err := room.Reclaim(); err != nil {
			return err
		}
	}
	write := room.Write
	if m.batch.compacts {
		write = room.WriteToFree
	}
	if err := write(m.store); err != nil {
		return err
	}
	m.moved = m.moved || len(m.batch.open) > 0
	return m.parts.Scheduler.GiveWay(m.ctx, m.batch.began)
}

func (m *Mover) store() error {
	var writes errgroup.Group
	classes := slices.Collect(maps.Keys(m.batch.open))
	written := make([]stripe.Record, len(classes))
	for i, class := range classes {
		writes.Go(func() (err error) {
			written[i], err = m.write(class)
			return err
		})
	}
	err := writes.Wait()
	if err == nil {
		err = m.parts.Scheduler.Room.Update(func(tx *meta.Tx) error {
			for i, class := range classes {
				tx.AddStripe(written[i], class)
			}
			for _, step := range m.batch.steps {
				step(tx)
			}
			return nil
		})
	}
	if err != nil {
		m.parts.Store.Delete(written...)
	}
	return err
}

func (m *Mover) write(class meta.Class) (stripe.Record, error) {
	store, protection, s := m.parts.Store, m.parts.Rules.ForNew(class), m.batch.open[class]
	// A disk that fails meanwhile must not leave the bytes weaker than they were.
	floor := min(protection.Tolerance(), store.Writable()-1)
	// Bytes that are only being tidied keep their level. If that needs room, package spare decides whose parity goes.
	if level := min(s.level, protection.Level); level > protection.Tolerance() && level < store.Writable() {
		rec, err := store.Write(s.id, protection.Raised(level), s, m.claim(class))
		if err == nil && rec.Code.Tolerance() < level {
			err = errDiskFailed
		}
		if !errors.Is(err, stripe.ErrFull) || !m.batch.compacts || m.parts.Scheduler.Room.Spare.Exists() {
			return rec, err
		}
	}
	rec, err := store.Write(s.id, protection, s, m.claim(class))
	if err == nil && rec.Code.Tolerance() < floor {
		err = errDiskFailed
	}
	return rec, err
}

// Grows reports whether a move takes more room than it frees. The frame maps of a split are too small to count.
func Grows(taken, freed float64) bool { return taken*0.99 > freed }

// claim lets a class use the last room only if the moves, taken together, free what they take.
func (m *Mover) claim(class meta.Class) stripe.Claim {
	var taken float64
	for class, s := range m.batch.open {
		taken += float64(s.Len()) * m.parts.Overhead(class)
	}
	if Grows(taken, m.batch.freed) {
		return stripe.Claim{Depth: stripe.Surplus}
	}
	claim := stripe.Claim{Depth: stripe.Workspace, Overhead: m.parts.Overhead(class) * max(1, m.batch.freed/taken)}
	if m.batch.compacts {
		claim.Depth = stripe.Reserve
	}
	return claim
}

// Abandon drops whatever has not been flushed.
func (m *Mover) Abandon() {
	for _, s := range m.batch.open {
		s.Reset()
	}
	for _, cleanup := range m.batch.cleanups {
		cleanup()
	}
	m.batch = batch{began: time.Now(), open: map[meta.Class]*openStripe{}}
}
