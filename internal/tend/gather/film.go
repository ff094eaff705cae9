package gather

import (
	"iter"
	"math"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// film is any file that is to be gathered. Its strays are the pieces of it that are not at home.
type film struct {
	ino, folder meta.Ino
	// home is known from the start for a file that has some of its bytes there, or that goes beside another.
	home    disks.ID
	hasHome bool
	// worth is the size of the file, and of the film that it goes beside. The room that it may cost goes by that.
	worth int64
	// size adds up the strays, and room is what they take now.
	size, room int64
	// parity holds the least that the strays of each class have.
	parity map[meta.Class]int
	// first is the same for clones.
	first meta.Piece

	damaged, sparse bool
	// runs are the home shards to be made of the strays.
	runs []run
}

// run is the strays of one class within a range of a file.
type run struct {
	class            meta.Class
	from, to, length int64
}

// stray is a piece, and the range of the file that needs it.
type stray struct {
	meta.Piece
	in       meta.Stripe
	from, to int64
	// whole says that the piece cannot be cut.
	whole bool
}

// stripeCache spares the lookups of a stripe that many extents name. It is for one transaction.
type stripeCache struct {
	tx    *meta.Tx
	known map[stripe.ID]meta.Stripe
}

func (c *stripeCache) get(id stripe.ID) meta.Stripe {
	const most = 64
	s, ok := c.known[id]
	if !ok {
		if len(c.known) == most || c.known == nil {
			c.known = map[stripe.ID]meta.Stripe{}
		}
		s = c.tx.NeedStripe(id)
		c.known[id] = s
	}
	return s
}

// isShared reports whether a file other than ino uses a stripe.
func isShared(tx *meta.Tx, id stripe.ID, ino meta.Ino) bool {
	for u := range tx.Users(id) {
		if u.Ino != ino {
			return true
		}
	}
	return false
}

// strays yields those within a range. A home shard that another file uses stays where it is, or the two would take
// it from each other for ever.
func (f *film) strays(tx *meta.Tx, n *meta.Inode, from, to int64) iter.Seq[stray] {
	return func(yield func(stray) bool) {
		stripes := stripeCache{tx: tx}
		var last [2]meta.Piece
		for e := range tx.Extents(n, from, to) {
			e = e.Clip(from, to)
			for i, piece := range e.Pieces() {
				// A write into a window leaves two extents with the same pieces.
				if e.Kind == meta.Split && piece == last[i] {
					continue
				} else if e.Kind == meta.Split {
					last[i] = piece
				}
				in := stripes.get(piece.Stripe)
				if in.IsHomeShard() && (f.hasHome && in.Disks[0] == f.home || isShared(tx, in.ID, n.Ino)) {
					continue
				} else if !yield(stray{piece, in, e.Off, e.End(), e.Kind == meta.Split}) {
					return
				}
			}
		}
	}
}

// survey finds a file's strays, from the index alone.
func (p *Parts) survey(tx *meta.Tx, n *meta.Inode) *film {
	f := &film{ino: n.Ino, folder: n.Home.Dir, worth: n.Data, sparse: n.Size-n.Data > n.Size/16}
	f.home, f.hasHome = mainHome(tx, n)
	p.count(tx, n, f)
	return f
}

// count adds up the strays that a film has with its home.
func (p *Parts) count(tx *meta.Tx, n *meta.Inode, f *film) {
	f.size, f.room, f.parity = 0, 0, map[meta.Class]int{}
	for s := range f.strays(tx, n, 0, math.MaxInt64) {
		if f.size == 0 {
			f.first = s.Piece
		}
		f.size += s.Len
		f.room += s.in.RoomFor(s.Len)
		f.damaged = f.damaged || !s.in.Placed() || p.Files.PieceState(s.in, s.Piece).Damaged()
		has := s.in.Guard().Code.Tolerance()
		if least, known := f.parity[s.in.Class]; !known || has < least {
			f.parity[s.in.Class] = has
		}
	}
}

// mainHome returns the disk whose home shards hold the most of a file.
func mainHome(tx *meta.Tx, n *meta.Inode) (home disks.ID, found bool) {
	if n.Flags&meta.Gathered == 0 {
		return 0, false
	}
	bytes := map[disks.ID]int64{}
	for piece, member := range homePieces(tx, n) {
		disk := member.Disks[0]
		bytes[disk] += piece.Len
		if !found || bytes[disk] > bytes[home] {
			home, found = disk, true
		}
	}
	return home, found
}

// homePieces yields those of a file's pieces that lie in home shards.
func homePieces(tx *meta.Tx, n *meta.Inode) iter.Seq2[meta.Piece, meta.Stripe] {
	return func(yield func(meta.Piece, meta.Stripe) bool) {
		stripes := stripeCache{tx: tx}
		for e := range tx.Extents(n, 0, n.Mapped) {
			for _, piece := range e.Pieces() {
				if in := stripes.get(piece.Stripe); in.IsHomeShard() && !yield(piece, in) {
					return
				}
			}
		}
	}
}

// cut divides the strays into runs of up to limit bytes, as far as their pieces allow. It stops at so many runs.
func (f *film) cut(tx *meta.Tx, n *meta.Inode, limit int64, most int) {
	open := map[meta.Class]int{}
	for s := range f.strays(tx, n, 0, math.MaxInt64) {
		for s.Len > 0 {
			i, isOpen := open[s.in.Class]
			if !isOpen || f.runs[i].length >= limit || s.whole && f.runs[i].length+s.Len > limit {
				if len(f.runs) == most {
					return
				}
				i = len(f.runs)
				open[s.in.Class] = i
				f.runs = append(f.runs, run{class: s.in.Class, from: s.from})
			}
			r, taken := &f.runs[i], s.Len
			r.to = s.to
			if !s.whole {
				taken = min(taken, limit-r.length)
				s.from += taken
				r.to = s.from
			}
			r.length += taken
			s.Len -= taken
		}
	}
}

// pieces returns what a run holds now. The file may have changed since it was cut.
func (f *film) pieces(tx *meta.Tx, r run) (pieces []meta.Piece) {
	n := tx.Inode(f.ino)
	if n == nil || n.Links == 0 {
		return nil
	}
	left := r.length
	for s := range f.strays(tx, n, r.from, r.to) {
		if s.in.Class != r.class || !s.in.Placed() || s.Len > left {
			continue
		}
		left -= s.Len
		if last := len(pieces) - 1; last >= 0 && pieces[last].Stripe == s.Stripe && pieces[last].Off+pieces[last].Len == s.Off {
			pieces[last].Len += s.Len
		} else {
			pieces = append(pieces, s.Piece)
		}
	}
	return pieces
}
