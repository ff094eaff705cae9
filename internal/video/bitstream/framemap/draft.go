package framemap

import (
	"bytes"
	"slices"
)

// A window that was made while its last GOP was still being written is a draft: it has all of its frames, but that
// GOP's end and the frames' durations and leads only as far as they were known.

// Drafts reports whether w says what final does, or did so while the file was shorter.
func (w *Window) Drafts(final *Window) bool {
	return slices.EqualFunc(w.Groups, final.Groups, func(a, b Group) bool { return a.Next <= b.Next }) &&
		bytes.Equal(w.untimed().Encode(), final.untimed().Encode())
}

func (w *Window) untimed() *Window {
	bare := *w
	bare.Groups = slices.Clone(w.Groups)
	for i := range bare.Groups {
		g := &bare.Groups[i]
		g.Next, g.End, g.Frames = 0, 0, slices.Clone(g.Frames)
		for j := range g.Frames {
			g.Frames[j].Duration, g.Frames[j].Lead = 0, 0
		}
	}
	return &bare
}

// Complete adds to w's groups what a later window of the file knows of them. It reports whether one of them may go
// on beyond that window too.
func (w *Window) Complete(later *Window) (more bool) {
	for i, rest := range later.Groups {
		at := slices.IndexFunc(w.Groups, func(g Group) bool { return g.Track == rest.Track && g.Start == rest.Start })
		if at >= 0 {
			w.Groups[at].complete(rest)
			more = more || i+1 == len(later.Groups) || later.Groups[i+1].Track != rest.Track
		}
	}
	return more
}

func (g *Group) complete(rest Group) {
	if rest.Next < g.Next {
		return
	}
	g.Next, g.End = rest.Next, rest.End
	for i := range g.Frames {
		f := &g.Frames[i]
		for _, later := range rest.Frames {
			if later.Index > f.Index {
				f.Lead = max(f.Lead, f.Time-later.Time+later.Lead)
			}
			if later.Time > f.Time {
				f.Duration = min(f.Duration, later.Time-f.Time)
			}
		}
	}
}
