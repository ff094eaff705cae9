package pool

import (
	"cmp"
	"errors"
	"slices"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/video/conceal"
)

// The read-only attributes through which any user who may read a file learns about it. They are never listed.
const (
	OwnXattrs  = "user.apprfs."
	ClassXattr = OwnXattrs + "class"
	StateXattr = OwnXattrs + "state"
	InfoXattr  = OwnXattrs + "info"
)

// State says how much of a file survives.
type State string

// The states, from best to worst.
const (
	Exact       State = "ok"
	Degraded    State = "degraded"    // exact, with less protection than it should have
	Approximate State = "approximate" // only non-key video frames are lost
	Lost        State = "lost"
)

// Worse returns the worse of two states.
func (s State) Worse(o State) State {
	order := []State{Exact, Degraded, Approximate, Lost}
	return order[max(slices.Index(order, s), slices.Index(order, o))]
}

// Walk passes on the extents that overlap [from, to), whole. It holds no lock while fn runs, but their stripes
// stay readable.
func (p *Pool) Walk(ino meta.Ino, from, to int64, fn func(Located) error) error {
	for more := true; more; {
		var err error
		if from, more, err = p.walkSome(ino, from, to, fn); err != nil {
			return err
		}
	}
	return nil
}

func (p *Pool) walkSome(ino meta.Ino, from, to int64, fn func(Located) error) (next int64, more bool, err error) {
	const step = 64
	defer p.Store.Hold()()
	var found []Located
	err = p.DB.View(func(tx *meta.Tx) error {
		n, err := inode(tx, ino)
		if found = nil; err != nil {
			return err
		}
		for e := range tx.Extents(n, from, to) {
			if found = append(found, Locate(tx, e)); len(found) == step {
				break
			}
		}
		return nil
	})
	for _, l := range found {
		if err == nil {
			next, err = l.End(), fn(l)
		}
	}
	return next, len(found) == step, err
}

// PieceState judges a piece of a stripe, without I/O.
func (p *Pool) PieceState(in meta.Stripe, piece meta.Piece) State {
	if !in.Placed() {
		return Exact
	}
	health := p.Store.Health(in.Record)
	switch margin := health.Margin(); {
	case margin >= in.Class.Protection(p.scheme).Tolerance():
		return Exact
	case margin >= 0 || !health.Lost(piece.Off, piece.Len):
		return Degraded
	case in.Class.Tier == meta.Delta:
		return Approximate
	}
	return Lost
}

func (p *Pool) extentState(l Located) State {
	return p.PieceState(l.DataIn, l.Data).Worse(p.PieceState(l.DeltaIn, l.Delta))
}

// State judges a file, without I/O.
func (p *Pool) State(ino meta.Ino) (State, error) {
	state := Exact
	err := p.Walk(ino, 0, MaxSize, func(l Located) error {
		state = state.Worse(p.extentState(l))
		return nil
	})
	return state, err
}

// PathOf returns one of a file's paths from the pool's root, or "" if it has none.
func (p *Pool) PathOf(ino meta.Ino) (path string) {
	_ = p.DB.View(func(tx *meta.Tx) error { // a name is only ever wanted to go with something else
		if n := tx.Inode(ino); n != nil {
			path = tx.Path(n.Home)
		}
		return nil
	})
	return path
}

// Info is what `apprfs info` reports.
type Info struct {
	Path        string     `json:"path"`
	Size        int64      `json:"size"`
	StoredBytes int64      `json:"stored_bytes"`
	Class       string     `json:"class"`
	State       State      `json:"state"`
	Tiers       []TierInfo `json:"tiers"`
	Container   string     `json:"container,omitempty"`
	// Reason says why a file in a video container is not split.
	Reason string `json:"reason,omitempty"`
	// Pending says that background work has yet to look at the file's last changes.
	Pending bool  `json:"pending,omitempty"`
	Frames  int64 `json:"frames,omitempty"`
	// ExactShare is the share of an approximate video's frames that decode exactly, and Approximate when the
	// others are shown.
	ExactShare  *float64    `json:"exact_share,omitempty"`
	Approximate []TimeRange `json:"approximate,omitempty"`
	VideoInfo
	HeatInfo
}

// TierInfo is a file's bytes in one tier, at one parity.
type TierInfo struct {
	Name   string `json:"name"`
	Bytes  int64  `json:"bytes"`
	Parity int    `json:"parity"`
}

// TimeRange is a stretch of playback, in seconds.
type TimeRange struct {
	From float64 `json:"from"`
	To   float64 `json:"to"`
}

// maxRanges keeps an Info within what an extended attribute can hold.
const maxRanges = 1000

func (info *Info) add(tier meta.Tier, parity int, bytes int64) {
	i := slices.IndexFunc(info.Tiers, func(t TierInfo) bool { return t.Name == tier.String() && t.Parity == parity })
	if i >= 0 {
		info.Tiers[i].Bytes += bytes
	} else if bytes > 0 {
		info.Tiers = append(info.Tiers, TierInfo{tier.String(), bytes, parity})
	}
}

// Info describes a file. It reads from the disks only with damage, to say when an approximate video is so.
func (p *Pool) Info(ino meta.Ino, damage bool) (Info, error) {
	info := Info{Class: "cold", State: Exact, Tiers: []TierInfo{}}
	waiting, err := p.describe(ino, &info)
	if err != nil {
		return info, err
	}
	count := func(in meta.Stripe, bytes, stored int64) {
		spec := in.Code
		if !in.Placed() {
			due := in.Class.Protection(p.scheme)
			spec = due.Scheme.Spec(due.Role, max(1, p.Store.Writable()))
		}
		info.add(in.Class.Tier, spec.Tolerance(), bytes)
		info.StoredBytes += stored * int64(spec.Shards()) / int64(spec.Data)
	}
	for _, r := range waiting {
		count(meta.Stripe{}, int64(len(r.data)), int64(len(r.data)))
	}
	at := int64(0)
	err = p.Walk(ino, 0, MaxSize, func(l Located) error {
		// Bytes may be sealed or moved during the walk, and must count once all the same.
		bytes := l.End() - max(at, l.Off)
		i, j := waiting.overlapping(l.End()-bytes, l.End())
		for _, r := range waiting[i:j] {
			bytes -= min(r.end(), l.End()) - max(r.off, at, l.Off)
		}
		switch at, info.State = l.End(), info.State.Worse(p.extentState(l)); {
		case l.Kind == meta.Split:
			delta := l.Delta.Len * bytes / l.Window.Len
			count(l.DataIn, bytes-delta, l.Data.Len)
			count(l.DeltaIn, delta, l.Delta.Len)
			info.Class = "video"
		case l.Kind != meta.Hole:
			if count(l.DataIn, bytes, bytes); l.DataIn.Class.Tier == meta.Hot {
				info.Class = "hot"
			}
		}
		return nil
	})
	err = errors.Join(err, p.addVideoInfo(ino, &info), p.addHeatInfo(ino, &info))
	slices.SortStableFunc(info.Tiers, func(a, b TierInfo) int { return cmp.Compare(b.Name, a.Name) })
	if err != nil || !damage || info.State != Approximate {
		return info, err
	}
	found, err := p.Damage(ino)
	if err != nil {
		return info, err
	}
	share := max(0, 1-float64(found.Inexact())/float64(max(1, info.Frames)))
	info.ExactShare = &share
	for _, r := range found.Ranges() {
		if len(info.Approximate) == maxRanges {
			info.Approximate[maxRanges-1].To = r.To.Seconds()
		} else {
			info.Approximate = append(info.Approximate, TimeRange{r.From.Seconds(), r.To.Seconds()})
		}
	}
	return info, nil
}

// describe fills in what the inode says, and returns the runs that are in memory, whose bytes must not be read.
func (p *Pool) describe(ino meta.Ino, info *Info) (waiting runs, err error) {
	err = p.DB.View(func(tx *meta.Tx) error {
		n, err := regular(tx, ino)
		if err != nil {
			return err
		}
		written := p.dirty.runsOf(ino, 0, MaxSize)
		_, queued := tx.Job(ino)
		info.Size, info.Pending, waiting = n.Size, queued || len(written) > 0, slices.Clone(written)
		if v := tx.Video(n); v != nil {
			info.Container, info.Reason, info.Frames = v.Container, v.Reason, v.Frames
		}
		return nil
	})
	return waiting, err
}

// Damage finds the frames that a video has lost.
func (p *Pool) Damage(ino meta.Ino) (*conceal.Damage, error) {
	found := &conceal.Damage{}
	return found, p.WalkDamage(ino, found.Add)
}

// WalkDamage passes on, in order, the frame maps of a video's windows that have lost bytes.
func (p *Pool) WalkDamage(ino meta.Ino, fn func(*classify.Window, conceal.Source)) error {
	defer p.Store.Hold()()
	src := p.damaged(ino)
	return p.Walk(ino, 0, MaxSize, func(l Located) error {
		if l.Kind != meta.Split || p.PieceState(l.DeltaIn, l.Delta) != Approximate {
			return nil
		}
		m, err := p.FrameMap(l)
		if err == nil {
			fn(p.finalWindow(ino, l, m), src)
		}
		return cmp.Or(err, src.err)
	})
}

// Underprotected reports whether some of a file's bytes are in a weaker class than its policy asks for.
func (p *Pool) Underprotected(ino meta.Ino) (weak bool) {
	_ = p.DB.View(func(tx *meta.Tx) error { // the work that asks meets the same failure
		n := tx.Inode(ino)
		if weak = false; n == nil || n.Links == 0 {
			return nil
		}
		strongEnough := p.sharable(tx, n)
		for e := range tx.Extents(n, 0, n.Mapped) {
			if weak = !strongEnough(e); weak {
				break
			}
		}
		return nil
	})
	return weak
}
