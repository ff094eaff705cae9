package restore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
)

// maxGOP is the most bytes from one key frame to the next. Three GOPs are in memory at a time.
const maxGOP = 256 << 20

// gop is a key frame and the packets up to the next, in decoding order.
type gop struct {
	packets []packet
	before  []packet // the GOP before, while this one's order is unknown
	ordered bool     // each pts is the time at which it is shown
	keyOut  bool     // the key frame and leading frames have been copied
}

// split returns the frames that are shown before the key frame, and so need the last GOP too, and those after it.
func (g *gop) split() (leading, trailing []packet) {
	for _, p := range g.packets[1:] {
		if p.pts < g.packets[0].pts {
			leading = append(leading, p)
		} else {
			trailing = append(trailing, p)
		}
	}
	return leading, trailing
}

// anyChange reports whether any of the packets cannot be copied.
func anyChange(packets []packet) bool {
	return slices.ContainsFunc(packets, func(p packet) bool { return p.loss != nil || p.trimmed })
}

type gopReader struct {
	packets *demuxer
	losses  *losses
	key     *packet // of the next GOP
	last    []packet
	ended   bool
}

// next returns nil after the last GOP. Packets before the first key frame cannot be decoded and are dropped.
func (r *gopReader) next() (*gop, error) {
	g := &gop{ordered: r.packets.track.src.timed()}
	if r.key != nil {
		g.packets, r.key = []packet{*r.key}, nil
	}
	for size := 0; !r.ended && r.key == nil; {
		p, err := r.packets.next()
		r.ended = errors.Is(err, io.EOF)
		if r.ended {
			break
		}
		if err != nil {
			return nil, err
		}
		switch {
		case p.key && len(g.packets) > 0:
			r.key = &p
		case p.key || len(g.packets) > 0:
			g.packets = append(g.packets, p)
		}
		const overhead = 256
		size += len(p.data) + overhead
		if size > maxGOP {
			return nil, fmt.Errorf("%w: it goes over %d MiB without a key frame", ErrUnsupported, maxGOP>>20)
		}
	}
	if len(g.packets) == 0 {
		return nil, nil
	}
	r.losses.mark(g.packets, r.key)
	if !g.ordered {
		g.before, r.last = r.last, g.packets
	}
	return g, nil
}

// order finds when each frame of g is shown, for containers that do not say, by watching a decoder reorder them.
func (t *Tools) order(ctx context.Context, tr *track, g *gop) error {
	if g == nil || g.ordered {
		return nil
	}
	before := g.before
	g.before, g.ordered = nil, true
	if tr.codec.closed(g.packets[0].data) {
		before = nil
	}
	packets := slices.Concat(before, g.packets)
	for i := range packets {
		packets[i].dts = tick(i)
		packets[i].pts = tick(i)
	}
	out, err := t.output(ctx, command{
		doing: "find the order of the frames", probe: true, feed: tr.feedOf(packets),
		args: words("-skip_loop_filter all -show_entries frame=pts -of default=nw=1:nk=1 -protocol_whitelist pipe -f mov -i pipe:0"),
		work: work{pixels: tr.Width * tr.Height, frames: int64(len(packets))},
	}, int64(len(packets)+1)<<10)
	if err != nil {
		return err
	}
	var shown []int
	for _, field := range strings.Fields(string(out)) {
		if pts, err := strconv.ParseInt(field, 10, 64); err == nil {
			shown = append(shown, int((pts-lead*tr.base.den)/tr.base.num)-len(before))
		}
	}
	if !tr.codec.standsIn {
		// A decoder that skips a frame may put its time on another.
		shown = slices.DeleteFunc(shown, func(i int) bool { return i >= 0 && i < len(g.packets) && g.packets[i].loss != nil })
	}
	first := g.packets[0].pts
	for rank, i := range completeOrder(shown, g.packets, tr.Reorders > 0) {
		g.packets[i].pts = first + tick(rank)
	}
	return nil
}

// completeOrder makes a permutation of the packets from the indexes that a decoder showed. One that it did not
// show goes after all that were decoded before it; or, if it is a B frame, just before the last reference.
func completeOrder(shown []int, packets []packet, reorders bool) []int {
	seen := make([]bool, len(packets))
	var order []int
	for _, i := range shown {
		if i >= 0 && i < len(packets) && !seen[i] {
			seen[i] = true
			order = append(order, i)
		}
	}
	for i, p := range packets {
		if seen[i] {
			continue
		}
		at := len(order)
		for at > 0 && order[at-1] > i {
			at--
		}
		if reorders && i > 0 && p.disposable() {
			reference := i - 1
			for reference > 0 && packets[reference].disposable() {
				reference--
			}
			at = slices.Index(order, reference)
		}
		order = slices.Insert(order, at, i)
	}
	return order
}
