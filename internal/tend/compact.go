package tend

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// compactGroup is how many stripes are emptied together, so that each of their files is walked once.
const compactGroup = 32

// compactWasteful empties the stripes that are sparse or tiny. Unless thorough, only those that are half dead;
// unless eager, tiny ones only once a few have gathered.
func (t *Tender) compactWasteful(m *mover, thorough, eager bool) error {
	defer m.abandon()
	gather := 8
	if eager {
		gather = 2
	}
	// No stripe of a group may be freed before the last is written.
	together := compactGroup
	if space := t.pool.Space(); space.Free < compactGroup*space.Stripe {
		together = 1
	}
	end := t.pool.NewStripeID()
	var group []meta.Stripe
	var full error
	runts := map[meta.Class][]meta.Stripe{}
	merging := map[meta.Class]bool{}
	for from := stripe.ID(0); from < end; {
		found, err := view(t.pool, func(tx *meta.Tx) (found []meta.Stripe) {
			for _, id := range tx.Wasteful(from, together) {
				found = append(found, tx.NeedStripe(id))
			}
			return found
		})
		if err != nil {
			return err
		}
		from = end
		for _, s := range found {
			switch from = s.ID + 1; {
			case s.ID >= end || !s.Placed() || !t.canRewrite(s.Class):
			case s.Live < s.Length/2, thorough && s.Sparse():
				group = append(group, s)
			case !s.Sparse() && s.Live <= s.Length: // bytes that clones share would be copied for each
				if runts[s.Class] = append(runts[s.Class], s); merging[s.Class] || len(runts[s.Class]) >= gather {
					group, runts[s.Class], merging[s.Class] = append(group, runts[s.Class]...), nil, true
				}
			}
		}
		if len(group) >= together || from >= end {
			err := t.compact(m, group)
			if err == nil && together == 1 {
				err = m.flush()
			}
			// A stripe that has no room must not hold up one with fewer live bytes, which would make some.
			if errors.Is(err, pool.ErrFull) {
				full, together = err, 1
			} else if err != nil {
				return err
			}
			group = nil
		}
	}
	return cmp.Or(m.flush(), full)
}

// canRewrite reports whether enough disks work to give a class its full protection.
func (t *Tender) canRewrite(class meta.Class) bool {
	return t.pool.Store.Writable() > class.Protection(t.pool.Scheme()).Tolerance()
}

// compact moves the live pieces out of some stripes. The caller flushes.
func (t *Tender) compact(m *mover, group []meta.Stripe) error {
	doomed := map[stripe.ID]bool{}
	users, err := view(t.pool, func(tx *meta.Tx) map[meta.Ino]meta.User {
		users := map[meta.Ino]meta.User{}
		for _, s := range group {
			doomed[s.ID] = true
			for u := range tx.Users(s.ID) {
				if other, ok := users[u.Ino]; ok {
					u.From, u.To = min(u.From, other.From), max(u.To, other.To)
				}
				users[u.Ino] = u
			}
		}
		return users
	})
	for _, ino := range slices.Sorted(maps.Keys(users)) {
		for from := users[ino].From; err == nil && from < users[ino].To; {
			var found []pool.Located
			if found, err = t.extents(ino, from, users[ino].To); len(found) == 0 {
				break
			}
			for _, l := range found {
				if from = l.End(); err == nil && (doomed[l.Data.Stripe] || doomed[l.Delta.Stripe]) {
					err = m.relocate(ino, l, doomed)
				}
			}
		}
	}
	return err
}

// relocate copies those of an extent's pieces that are in doomed stripes, as they are.
func (m *mover) relocate(ino meta.Ino, l pool.Located, doomed map[stripe.ID]bool) error {
	// Plain bytes are cut to fill the open stripe; the pieces of a window must stay whole.
	for l.Kind == meta.Plain && l.Len > m.room(l.DataIn.Class) {
		if room := m.room(l.DataIn.Class); room > 0 {
			if err := m.relocate(ino, l.Clip(l.Off, l.Off+room), doomed); err != nil {
				return err
			}
			l = l.Clip(l.Off+room, l.End())
		}
		if err := m.flush(); err != nil {
			return err
		}
	}
	next := l.Extent
	var needs []need
	var moving []*meta.Piece
	for i, piece := range []*meta.Piece{&next.Data, &next.Delta} {
		if in := [...]meta.Stripe{l.DataIn, l.DeltaIn}[i]; doomed[piece.Stripe] {
			if state := m.t.pool.PieceState(in, *piece); state == pool.Approximate || state == pool.Lost {
				return nil // it stays where a returning disk can make it whole
			}
			needs, moving = append(needs, need{in.Class, piece.Len}), append(moving, piece)
		}
	}
	if err := m.reserve(needs...); err != nil {
		return err
	}
	for i, piece := range moving {
		if err := m.copyPiece(piece, needs[i].class); errors.Is(err, errMoved) || errors.Is(err, pool.ErrLost) {
			return nil
		} else if err != nil {
			return err
		}
	}
	m.steps = append(m.steps, func(tx *meta.Tx) { swap(tx, ino, []meta.Extent{l.Extent}, next) })
	return nil
}

func (m *mover) copyPiece(piece *meta.Piece, class meta.Class) error {
	p := m.t.pool
	defer p.Store.Hold()()
	in, err := view(p, func(tx *meta.Tx) meta.Stripe {
		s, _ := tx.Stripe(piece.Stripe)
		return s
	})
	if err != nil {
		return err
	} else if !in.Placed() {
		return errMoved
	}
	buf := buffer.Get(int(piece.Len))
	defer buf.Put()
	if piece.Len > pool.MaxWindow {
		p.Store.Prefetch(in.Record, piece.Off, piece.Len)
	}
	if err := p.Store.ReadAt(in.Record, buf.B, piece.Off); err != nil {
		return err
	}
	*piece = m.add(class, func(b *pool.Bytes) { b.Append(buf.B) })
	// Each piece brings its part of the stripe's dead bytes nearer to being freed.
	m.freed += float64(in.Stored()) * float64(piece.Len) / float64(in.Live)
	m.compacting = true
	return nil
}
