package tend

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// mover is the one mechanism by which bytes change stripes: read live extents, write them to the classes they
// belong in, and swap the extents if they have not changed meanwhile. The old stripes outlive the swap's commit.
type mover struct {
	t      *Tender
	ctx    context.Context
	open   map[meta.Class]*openStripe
	limits map[meta.Class]int64
	// steps run in one transaction, once the open stripes are durable.
	steps []func(*meta.Tx)
	// after runs once they have, or have been given up.
	after []func()
	began time.Time
	moved bool
	// freed is the room that the bytes in the open stripes will leave behind.
	freed float64
	// compacting says that some of them come from stripes that are being emptied.
	compacting bool
}

type openStripe struct {
	pool.Bytes
	rec stripe.Record
}

// maxSteps bounds a transaction.
const maxSteps = 4096

func (t *Tender) newMover(ctx context.Context) *mover {
	return &mover{t: t, ctx: ctx, open: map[meta.Class]*openStripe{}, limits: map[meta.Class]int64{}, began: time.Now()}
}

// limit returns the length of a full stripe.
func (m *mover) limit(class meta.Class) int64 {
	if m.limits[class] == 0 {
		m.limits[class] = m.t.pool.SpaceFor(class).Stripe
	}
	return m.limits[class]
}

// room returns how much more the class's open stripe takes.
func (m *mover) room(class meta.Class) int64 {
	if s := m.open[class]; s != nil {
		return m.limit(class) - s.Len()
	}
	return m.limit(class)
}

// need is bytes that are about to be added to a class.
type need struct {
	class meta.Class
	bytes int64
}

// reserve flushes unless all of needs fit. The caller must have no Store.Hold.
func (m *mover) reserve(needs ...need) error {
	if len(m.steps) >= maxSteps || slices.ContainsFunc(needs, func(n need) bool { return n.bytes > m.room(n.class) }) {
		return m.flush()
	}
	return m.ctx.Err()
}

// add appends to a class's open stripe whatever fill does, and returns where that is.
func (m *mover) add(class meta.Class, fill func(*pool.Bytes)) meta.Piece {
	s := m.open[class]
	if s == nil {
		s = &openStripe{rec: stripe.Record{ID: m.t.pool.NewStripeID()}}
		m.open[class] = s
	}
	off := s.Len()
	fill(&s.Bytes)
	return meta.Piece{Stripe: s.rec.ID, Off: off, Len: s.Len() - off}
}

// swap puts next in place of old, which covers the same range, if that is still what the file has there.
func swap(tx *meta.Tx, ino meta.Ino, old []meta.Extent, next meta.Extent) (n *meta.Inode, swapped bool) {
	if n = tx.Inode(ino); n == nil {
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

// flush writes the open stripes and makes the swaps. If it fails, the files are as they were.
func (m *mover) flush() error {
	defer m.abandon()
	if len(m.steps) == 0 {
		return m.ctx.Err()
	}
	p := m.t.pool
	err := p.Begin()
	for class, s := range m.open {
		if err == nil && !p.Spare(class, 2*s.Len()) {
			err = p.Reclaim()
		}
	}
	if err == nil {
		if err = m.store(); errors.Is(err, stripe.ErrFull) && p.Reclaim() == nil {
			err = m.store()
		}
	}
	if errors.Is(err, stripe.ErrFull) && m.compacting && p.Commit() == nil {
		err = p.Borrow(func() error { return errors.Join(m.store(), p.Reclaim()) })
	}
	if err != nil {
		return err
	}
	m.moved = m.moved || len(m.open) > 0
	return m.t.giveWay(m.ctx, m.began)
}

// claim lets a class use the last room only if the moves, taken together, free at least what they take.
func (m *mover) claim(class meta.Class) stripe.Claim {
	p := m.t.pool
	overhead := func(class meta.Class) float64 { return class.Protection(p.Scheme()).Overhead(p.Store.Writable()) }
	var taken float64
	for class, s := range m.open {
		taken += float64(s.Len()) * overhead(class)
	}
	// The frame maps of a split are new bytes, but too few to matter.
	if m.freed < taken*0.99 {
		return stripe.Claim{}
	}
	claim := stripe.Claim{Depth: stripe.Workspace, Overhead: overhead(class) * max(1, m.freed/taken)}
	if m.compacting {
		claim.Depth = stripe.Reserve
	}
	return claim
}

// roomOf returns the room that an extent takes.
func (m *mover) roomOf(l pool.Located) int64 {
	switch l.Kind {
	case meta.Inline:
		return l.Len * int64(m.t.pool.Store.Writable())
	case meta.Plain:
		return pool.Stored(l.DataIn, l.Len)
	case meta.Split:
		return (pool.Stored(l.DataIn, l.Data.Len) + pool.Stored(l.DeltaIn, l.Delta.Len)) * l.Len / l.Window.Len
	}
	return 0
}

func (m *mover) store() error {
	p := m.t.pool
	m.t.writing.RLock()
	defer m.t.writing.RUnlock()
	var writes errgroup.Group
	classes := slices.Collect(maps.Keys(m.open))
	written := make([]stripe.Record, len(classes))
	for i, class := range classes {
		writes.Go(func() (err error) {
			due := class.Protection(p.Scheme())
			// A disk that fails meanwhile must not leave the bytes weaker than they were.
			floor := min(due.Tolerance(), p.Store.Writable()-1)
			written[i], err = p.Store.Write(m.open[class].rec.ID, due, m.open[class], m.claim(class))
			if err == nil && written[i].Code.Tolerance() < floor {
				err = errors.New("a disk failed while data was being moved")
			}
			return err
		})
	}
	err := writes.Wait()
	if err == nil {
		err = p.Update(func(tx *meta.Tx) error {
			for i, class := range classes {
				tx.AddStripe(written[i], class)
			}
			for _, step := range m.steps {
				step(tx)
			}
			return nil
		})
	}
	if err != nil {
		p.Store.Delete(written...)
	}
	return err
}

// abandon drops whatever has not been flushed.
func (m *mover) abandon() {
	for _, s := range m.open {
		s.Reset()
	}
	for _, f := range m.after {
		f()
	}
	clear(m.open)
	m.steps, m.after, m.began = nil, nil, time.Now()
	m.freed, m.compacting = 0, false
}

// errMoved means that a range was rewritten between two looks at it.
var errMoved = errors.New("the file is changing")

// read fills dst with the bytes of a file from off, and returns the extents that they came from.
func (m *mover) read(ino meta.Ino, dst []byte, off int64) (from []meta.Extent, err error) {
	p, end := m.t.pool, off+int64(len(dst))
	at := off
	err = p.Walk(ino, off, end, func(l pool.Located) error {
		if l = l.Clip(at, end); l.Off != at || l.Kind == meta.Plain && !l.DataIn.Placed() {
			return errMoved
		}
		from, at = append(from, l.Extent), l.End()
		m.freed += float64(m.roomOf(l))
		return p.ReadExtent(l, dst[l.Off-off:l.End()-off])
	})
	if err == nil && at != end {
		err = errMoved
	}
	return from, err
}

// extents returns the first few extents of a range, clipped to it.
func (t *Tender) extents(ino meta.Ino, from, to int64) ([]pool.Located, error) {
	const step = 256
	return view(t.pool, func(tx *meta.Tx) (found []pool.Located) {
		if n := tx.Inode(ino); n != nil {
			for e := range tx.Extents(n, from, to) {
				if found = append(found, pool.Locate(tx, e).Clip(from, to)); len(found) == step {
					break
				}
			}
		}
		return found
	})
}
