// Package split divides a window of a video into its key and delta pieces, and joins them again. It touches stripes
// only through the reader that it is given.
package split

import (
	"sort"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/store/meta"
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

// Pieces returns where the key and the delta bytes of a split extent lie.
func (m *FrameMap) Pieces(e meta.Extent) (key, delta meta.Piece) {
	skip := m.DeltaBefore(e.Off)
	delta = meta.Piece{Stripe: e.Delta.Stripe, Off: e.Delta.Off + skip, Len: m.DeltaBefore(e.End()) - skip}
	key = meta.Piece{Stripe: e.Data.Stripe, Off: e.Data.Off + e.Window.MapLen + e.Off - e.Window.Off - skip, Len: e.Len - delta.Len}
	return key, delta
}
