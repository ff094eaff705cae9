package mover

import (
	"errors"
	"maps"
	"slices"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

// EvacuateGroup is how many stripes are worth emptying together, so that each of their files is walked once.
const EvacuateGroup = 32

// prefetchFrom is the length from which a piece is worth reading from all its disks at once.
const prefetchFrom = 4 << 20

type stripeSet map[stripe.ID]bool

// Evacuate moves the live pieces out of some stripes, as they are. The caller flushes.
func (m *Mover) Evacuate(group []meta.Stripe) error {
	leaving := stripeSet{}
	for _, s := range group {
		leaving[s.ID] = true
	}
	users, err := meta.Read(m.parts.DB, leaving.users)
	if err != nil {
		return err
	}
	for _, ino := range slices.Sorted(maps.Keys(users)) {
		if err := m.evacuateFile(users[ino], leaving); err != nil {
			return err
		}
	}
	return nil
}

// users returns the range of each file that has bytes in any of the stripes.
func (set stripeSet) users(tx *meta.Tx) map[meta.Ino]meta.User {
	users := map[meta.Ino]meta.User{}
	for id := range set {
		for u := range tx.Users(id) {
			if other, ok := users[u.Ino]; ok {
				u.From, u.To = min(u.From, other.From), max(u.To, other.To)
			}
			users[u.Ino] = u
		}
	}
	return users
}

func (m *Mover) evacuateFile(u meta.User, leaving stripeSet) error {
	for from := u.From; from < u.To; {
		found, err := m.parts.DB.FirstExtents(u.Ino, from, u.To)
		if err != nil || len(found) == 0 {
			return err
		}
		for _, l := range found {
			from = l.End()
			if !leaving[l.Data.Stripe] && !leaving[l.Delta.Stripe] {
				continue
			}
			if err := m.evacuateExtent(u.Ino, l, leaving); err != nil {
				return err
			}
		}
	}
	return nil
}

// evacuateExtent cuts plain bytes to fill the open stripe. The pieces of a split window must stay whole.
func (m *Mover) evacuateExtent(ino meta.Ino, l meta.Located, leaving stripeSet) error {
	for l.Kind == meta.Plain && l.Len > m.left(l.DataIn.Class) {
		if left := m.left(l.DataIn.Class); left > 0 {
			if err := m.movePieces(ino, l.Clip(l.Off, l.Off+left), leaving); err != nil {
				return err
			}
			l = l.Clip(l.Off+left, l.End())
		}
		if err := m.Flush(); err != nil {
			return err
		}
	}
	return m.movePieces(ino, l, leaving)
}

func (m *Mover) movePieces(ino meta.Ino, l meta.Located, leaving stripeSet) error {
	next := l.Extent
	var needs []tiering.Need
	var moving []*meta.Piece
	for i, piece := range []*meta.Piece{&next.Data, &next.Delta} {
		in := [...]meta.Stripe{l.DataIn, l.DeltaIn}[i]
		if !leaving[piece.Stripe] {
			continue
		} else if m.parts.Files.PieceState(in, *piece).Damaged() {
			return nil // it stays where a returning disk can make it whole
		}
		needs = append(needs, tiering.Need{Class: in.Class, Bytes: piece.Len})
		moving = append(moving, piece)
	}
	if err := m.Reserve(needs...); err != nil {
		return err
	}
	for i, piece := range moving {
		if err := m.copyPiece(piece, needs[i].Class); errors.Is(err, ErrChanging) || errors.Is(err, stripe.ErrLost) {
			return nil
		} else if err != nil {
			return err
		}
	}
	m.Then(func(tx *meta.Tx) { Swap(tx, ino, []meta.Extent{l.Extent}, next) })
	return nil
}

// copyPiece adds a piece's bytes to an open stripe, and points the piece there.
func (m *Mover) copyPiece(piece *meta.Piece, class meta.Class) error {
	store := m.parts.Store
	defer store.Hold()()
	in, err := m.parts.DB.Stripe(piece.Stripe)
	if err != nil {
		return err
	} else if !in.Placed() {
		return ErrChanging
	}
	buf := buffer.Get(int(piece.Len))
	defer buf.Put()
	if piece.Len > prefetchFrom {
		store.Prefetch(in.Record, piece.Off, piece.Len)
	}
	if err := store.ReadAt(in.Record, buf.B, piece.Off); err != nil {
		return err
	}
	*piece = m.Append(class, buf.B)
	m.batch.open[class].level = max(m.batch.open[class].level, in.Guard().Code.Parity)
	// Each piece brings its part of the stripe's dead bytes nearer to being freed.
	// That of a home shard does not count, as in Read.
	if !in.IsHomeShard() {
		m.batch.freed += float64(in.Stored()) * float64(piece.Len) / float64(in.Live)
		m.batch.compacts = true
	}
	return nil
}
