package meta

import (
	"cmp"
	"slices"

	"github.com/apprfs/apprfs/internal/store/stripe"
)

// Copy says that a run of one stripe's bytes is also in another.
type Copy struct {
	From  Piece
	To    stripe.ID
	ToOff int64
}

// Repoint makes every file that uses the copied bytes use the copies. It goes by the stripes, which never change, so
// it is right whatever has happened to the files since the bytes were read, and it keeps clones shared.
func (tx *Tx) Repoint(copies []Copy) {
	byStripe := map[stripe.ID][]Copy{}
	for _, c := range copies {
		byStripe[c.From.Stripe] = append(byStripe[c.From.Stripe], c)
	}
	var users []User
	for id, list := range byStripe {
		slices.SortFunc(list, func(a, b Copy) int { return cmp.Compare(a.From.Off, b.From.Off) })
		users = slices.AppendSeq(users, tx.Users(id))
	}
	slices.SortFunc(users, func(a, b User) int { return cmp.Or(cmp.Compare(a.Ino, b.Ino), cmp.Compare(a.From, b.From)) })
	for _, u := range users {
		n := tx.NeedInode(u.Ino)
		var moved []Extent
		for e := range tx.Extents(n, u.From, u.To) {
			moved = appendRepointed(moved, e, byStripe)
		}
		for _, e := range moved {
			tx.Map(n, e)
		}
		if len(moved) > 0 {
			tx.PutInode(n)
		}
	}
}

// appendRepointed appends the parts of e that have been copied, as they are to be. The pieces of a split extent
// move only as a whole.
func appendRepointed(moved []Extent, e Extent, copies map[stripe.ID][]Copy) []Extent {
	switch e.Kind {
	case Plain:
		for _, c := range copies[e.Data.Stripe] {
			from, to := max(e.Data.Off, c.From.Off), min(e.Data.Off+e.Data.Len, c.From.Off+c.From.Len)
			if from < to {
				part := e.Clip(e.Off+from-e.Data.Off, e.Off+to-e.Data.Off)
				part.Data = c.holding(part.Data)
				moved = append(moved, part)
			}
		}
	case Split:
		next := e
		for _, piece := range []*Piece{&next.Data, &next.Delta} {
			for _, c := range copies[piece.Stripe] {
				if c.From.Off <= piece.Off && piece.Off+piece.Len <= c.From.Off+c.From.Len {
					*piece = c.holding(*piece)
					break
				}
			}
		}
		if !next.Equal(e) {
			moved = append(moved, next)
		}
	}
	return moved
}

// holding returns where the copy has a piece that lies within it.
func (c Copy) holding(p Piece) Piece { return Piece{c.To, c.ToOff + p.Off - c.From.Off, p.Len} }
