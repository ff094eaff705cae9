package split

import (
	"fmt"
	"slices"
	"sync"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// Stripes reads from a stripe, which may still be in memory.
type Stripes interface {
	ReadStripe(rec stripe.Record, dst []byte, off int64) error
}

// Lender lends the bytes of a placed stripe. It is a stripe.Store.
type Lender interface {
	Borrow(loan *stripe.Loan, rec stripe.Record, scratch []byte, off int64) error
}

// Joiner reads split extents. It keeps the frame maps of the last few windows.
type Joiner struct {
	stripes Stripes
	lender  Lender

	mu     sync.Mutex
	pieces [16]meta.Piece
	maps   [16]*FrameMap
	turn   int
}

// NewJoiner returns a Joiner that reads from stripes.
func NewJoiner(stripes Stripes, lender Lender) *Joiner {
	return &Joiner{stripes: stripes, lender: lender}
}

// FrameMap reads the frame map of a split extent.
func (j *Joiner) FrameMap(l meta.Located) (*FrameMap, error) {
	if m := j.cached(l.Data); m != nil {
		return m, nil
	}
	stored := make([]byte, l.Window.MapLen)
	if err := j.stripes.ReadStripe(l.DataIn.Record, stored, l.Data.Off); err != nil {
		return nil, err
	}
	w, err := classify.ParseWindow(stored)
	if err != nil {
		return nil, fmt.Errorf("frame map in stripe %d: %w", l.Data.Stripe, err)
	}
	m := NewFrameMap(w)
	if w.Span() != (classify.Span{Off: l.Window.Off, Len: l.Window.Len}) || m.DeltaBefore(w.Span().End()) != l.Delta.Len {
		return nil, fmt.Errorf("frame map in stripe %d does not match its extent", l.Data.Stripe)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.turn = (j.turn + 1) % len(j.maps)
	j.pieces[j.turn], j.maps[j.turn] = l.Data, m
	return m, nil
}

func (j *Joiner) cached(key meta.Piece) *FrameMap {
	j.mu.Lock()
	defer j.mu.Unlock()
	if i := slices.Index(j.pieces[:], key); i >= 0 {
		return j.maps[i]
	}
	return nil
}

// Join fills dst with the bytes of a split extent. Without its key bytes dst is of no use; if only delta bytes
// fail, the others are there.
func (j *Joiner) Join(l meta.Located, dst []byte) (keyErr, deltaErr error) {
	m, err := j.FrameMap(l)
	if err != nil {
		return err, nil
	}
	keyPiece, deltaPiece := m.Pieces(l.Extent)
	buf := buffer.Get(len(dst))
	defer buf.Put()
	var key, delta stripe.Loan
	defer key.Return()
	defer delta.Return()
	keyErr = j.borrow(&key, l.DataIn.Record, buf.B[:keyPiece.Len], keyPiece.Off)
	deltaErr = j.borrow(&delta, l.DeltaIn.Record, buf.B[keyPiece.Len:], deltaPiece.Off)
	m.Parts(dst, l.Off, func(part []byte, isDelta bool) {
		if isDelta {
			delta.Parts = take(part, delta.Parts)
		} else {
			key.Parts = take(part, key.Parts)
		}
	})
	return keyErr, deltaErr
}

// borrow adds as many bytes to the loan as scratch has. It uses scratch only for those that are not in the cache.
func (j *Joiner) borrow(loan *stripe.Loan, rec stripe.Record, scratch []byte, off int64) error {
	if rec.Placed() {
		return j.lender.Borrow(loan, rec, scratch, off)
	}
	loan.Add(scratch)
	return j.stripes.ReadStripe(rec, scratch, off)
}

// take fills dst from the front of parts, and returns what is left of them.
func take(dst []byte, parts [][]byte) [][]byte {
	for len(dst) > 0 {
		n := copy(dst, parts[0])
		dst = dst[n:]
		parts[0] = parts[0][n:]
		if len(parts[0]) == 0 {
			parts = parts[1:]
		}
	}
	return parts
}
