package restore

import (
	"slices"

	"github.com/apprfs/apprfs/internal/video/restore/syntax"
)

// batch is some damaged spans in a row. They share one decoder and one encoder, which are slow to start.
type batch struct {
	feed    []*frame // to decode, in that order
	shown   []shown  // all of the spans' frames, and the key frame that ends the last
	outputs []output
	// starts numbers the new frames that follow a copied one or replace a key frame. fresh counts all new frames.
	starts []int
	fresh  int
	bytes  int
}

// shown is a frame as the painter needs it.
type shown struct {
	*frame
	broken int  // how many lost frames it may depend on
	fresh  bool // it is encoded again; the others are decoded only to draw from
}

func (f shown) exact() bool { return f.loss == nil && f.broken == 0 }

func (b *batch) full(memory int) bool {
	const mostFrames, mostSpans = 600, 50
	return len(b.shown) >= mostFrames || len(b.starts) >= mostSpans || b.bytes >= memory/4
}

// decode adds the frames of g's span. next may be nil.
func (b *batch) decode(g, next *gop) {
	if len(b.shown) == 0 {
		b.feed, b.shown = []*frame{g.key()}, []shown{{frame: g.key()}}
	}
	_, trailing := g.split()
	var closing []*frame
	if next != nil {
		closing, _ = next.split()
	}
	useful := len(trailing)
	if next == nil || len(closing) == 0 && next.key().source.Closed {
		// Stand-ins that nothing real follows need no decoding.
		for useful > 0 && trailing[useful-1].loss != nil && !trailing[useful-1].loss.Partial {
			useful--
		}
	}
	b.feed = append(b.feed, trailing[:useful]...)

	start, broken := len(b.shown), 0
	for _, f := range slices.Concat(trailing, closing) {
		if !f.Hidden {
			b.shown = append(b.shown, shown{frame: f, broken: broken})
		}
		if f.loss != nil && f.loss.Referenced {
			broken++
		}
		b.bytes += len(f.Data)
	}
	slices.SortFunc(b.shown[start:], func(x, y shown) int { return byRank(x.frame, y.frame) })
	if next != nil {
		b.feed = append(append(b.feed, next.key()), closing...)
		b.shown = append(b.shown, shown{frame: next.key()})
	}
}

// plan says what becomes of the span that has just been added: some frames are kept, and the others replaced.
func (b *batch) plan(key *frame, kept []output, replaced []*frame) {
	b.outputs = append(b.outputs, kept...)
	slices.SortFunc(replaced, byRank)
	first := b.fresh
	for _, f := range replaced {
		i, found := slices.BinarySearchFunc(b.shown, f, func(s shown, f *frame) int { return byRank(s.frame, f) })
		if !found { // it is never shown, and no new frame needs it
			b.outputs = append(b.outputs, output{frame: f})
			continue
		}
		b.shown[i].fresh = true
		b.outputs = append(b.outputs, output{frame: f, after: key})
		b.fresh++
	}
	if b.fresh > first {
		b.starts = append(b.starts, first)
	}
}

// restart makes a key frame of the first of the last n new frames, which lead the given one.
func (b *batch) restart(n int, leads *syntax.Picture) {
	b.outputs[len(b.outputs)-n].leads = leads
	b.starts = append(b.starts, b.fresh-n)
}
