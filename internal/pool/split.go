package pool

import (
	"fmt"
	"io"
	"slices"
	"sort"
	"sync"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// FrameMap says which bytes of a split extent's window are in which piece.
type FrameMap struct {
	*classify.Window
	delta  []classify.Span
	before []int64 // the delta bytes before each span, and then in all
}

// NewFrameMap indexes w.
func NewFrameMap(w *classify.Window) *FrameMap {
	m := &FrameMap{Window: w, delta: w.Delta(), before: []int64{0}}
	for i, s := range m.delta {
		m.before = append(m.before, m.before[i]+s.Len)
	}
	return m
}

// DeltaBefore returns how many of the window's bytes below a file offset are delta.
func (m *FrameMap) DeltaBefore(off int64) int64 {
	i := m.firstEndingAfter(off)
	if i < len(m.delta) {
		return m.before[i] + max(0, off-m.delta[i].Off)
	}
	return m.before[i]
}

func (m *FrameMap) firstEndingAfter(off int64) int {
	return sort.Search(len(m.delta), func(i int) bool { return m.delta[i].End() > off })
}

// Parts passes on the stretches of p, which holds the file's bytes from off, and says which are delta.
func (m *FrameMap) Parts(p []byte, off int64, fn func(part []byte, delta bool)) {
	at := int64(0)
	for _, s := range m.delta[m.firstEndingAfter(off):] {
		from, to := max(at, s.Off-off), min(int64(len(p)), s.End()-off)
		if from >= to {
			break
		}
		fn(p[at:from], false)
		fn(p[from:to], true)
		at = to
	}
	fn(p[at:], false)
}

// pieces returns where the key and the delta bytes of a split extent lie.
func (m *FrameMap) pieces(e meta.Extent) (key, delta meta.Piece) {
	skip := m.DeltaBefore(e.Off)
	delta = meta.Piece{Stripe: e.Delta.Stripe, Off: e.Delta.Off + skip, Len: m.DeltaBefore(e.End()) - skip}
	key = meta.Piece{Stripe: e.Data.Stripe, Off: e.Data.Off + e.Window.MapLen + e.Off - e.Window.Off - skip, Len: e.Len - delta.Len}
	return key, delta
}

// windowCache keeps the frame maps of the last few windows that were read.
type windowCache struct {
	mu     sync.Mutex
	pieces [16]meta.Piece
	maps   [16]*FrameMap
	turn   int
}

// FrameMap reads the frame map of a split extent.
func (p *Pool) FrameMap(l Located) (*FrameMap, error) {
	c := &p.windows
	c.mu.Lock()
	if i := slices.Index(c.pieces[:], l.Data); i >= 0 {
		defer c.mu.Unlock()
		return c.maps[i], nil
	}
	c.mu.Unlock()
	stored := make([]byte, l.Window.MapLen)
	if err := p.readPiece(l.DataIn.Record, stored, l.Data.Off); err != nil {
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
	c.mu.Lock()
	defer c.mu.Unlock()
	c.turn = (c.turn + 1) % len(c.maps)
	c.pieces[c.turn], c.maps[c.turn] = l.Data, m
	return m, nil
}

// readPiece reads from a key or delta stripe, which may have had no shards yet when it was looked up.
func (p *Pool) readPiece(rec stripe.Record, dst []byte, off int64) error {
	if !rec.Placed() {
		var f *flight
		p.DB.Exclusively(func() {
			if f, rec = p.flights[rec.ID], p.intake.landed[rec.ID]; f != nil {
				f.content.CopyAt(dst, off)
			}
		})
		if f != nil {
			return nil
		} else if !rec.Placed() {
			return ErrStale // it could not be written, and has been given up with the last file in it
		}
	}
	return p.Store.ReadAt(rec, dst, off)
}

// finalWindow returns the window of a split extent, with what the windows after it add about its last GOPs. Those
// may have been unfinished when it was made.
func (p *Pool) finalWindow(ino meta.Ino, l Located, m *FrameMap) *classify.Window {
	w, err := classify.ParseWindow(m.Encode())
	if err != nil {
		return m.Window
	}
	// Whatever ends the walk, the window is as complete as it can be.
	_ = p.Walk(ino, l.End(), l.End()+maxBacklog, func(later Located) error {
		if later.Kind != meta.Split {
			return nil
		} else if rest, err := p.FrameMap(later); err != nil || !w.Layout().Complete(rest.Layout()) {
			return io.EOF
		}
		return nil
	})
	return w
}

// readSplit rejoins a split extent. It fails apart for its key bytes, without which dst is of no use, and its
// delta bytes.
func (p *Pool) readSplit(l Located, dst []byte) (keyErr, deltaErr error) {
	m, err := p.FrameMap(l)
	if err != nil {
		return err, nil
	}
	keyPiece, deltaPiece := m.pieces(l.Extent)
	buf := buffer.Get(len(dst))
	defer buf.Put()
	key, delta := buf.B[:keyPiece.Len], buf.B[keyPiece.Len:]
	keyErr = p.readPiece(l.DataIn.Record, key, keyPiece.Off)
	deltaErr = p.readPiece(l.DeltaIn.Record, delta, deltaPiece.Off)
	m.Parts(dst, l.Off, func(part []byte, isDelta bool) {
		if isDelta {
			delta = delta[copy(part, delta):]
		} else {
			key = key[copy(part, key):]
		}
	})
	return keyErr, deltaErr
}
