package classify

import (
	"bytes"
	"cmp"
	"slices"
	"sort"

	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
	"github.com/apprfs/apprfs/internal/wire"
)

// Window is all that is needed to split, rejoin and conceal one span of a file: every non-key frame
// that overlaps the span, whole, with the configuration of its stream. It is safe for concurrent use.
type Window struct{ layout *framemap.Window }

// Window returns the window for s. It depends only on s and the GOPs that overlap it.
func (m *Map) Window(s Span) *Window {
	w := &framemap.Window{Off: s.Off, Len: s.Len}
	renumbered := map[int]int{}
	for _, groups := range m.tracks {
		first := sort.Search(len(groups), func(i int) bool { return groups[i].end > s.Off })
		for _, stored := range groups[first:] {
			if stored.off >= s.End() {
				break
			}
			g := framemap.ReadGroup(wire.NewReader(stored.data), len(m.configs))
			g.Frames = slices.DeleteFunc(g.Frames, func(f framemap.Frame) bool { return !f.Overlaps(s.Off, s.End()) })
			for _, f := range g.Frames {
				for i, u := range f.Units {
					if _, known := renumbered[u.Config]; !known {
						renumbered[u.Config] = len(w.Configs)
						w.Configs = append(w.Configs, m.configs[u.Config])
					}
					f.Units[i].Config = renumbered[u.Config]
				}
			}
			if len(g.Frames) > 0 {
				w.Groups = append(w.Groups, g)
			}
		}
	}
	return &Window{w}
}

// Encode returns the window's stored form.
func (w *Window) Encode() []byte { return w.layout.Encode() }

// ParseWindow reverses Encode. It does not keep b.
func ParseWindow(b []byte) (*Window, error) {
	layout, err := framemap.Parse(bytes.Clone(b))
	if err != nil {
		return nil, err
	}
	return &Window{layout}, nil
}

// Span returns the file bytes that the window was made for.
func (w *Window) Span() Span { return Span{w.layout.Off, w.layout.Len} }

// Layout opens the window to this module's concealment. Its result is not part of the public API.
func (w *Window) Layout() *framemap.Window { return w.layout }

// Delta returns the delta bytes of the window's span, sorted and disjoint. All others are key.
func (w *Window) Delta() []Span {
	var spans []Span
	whole := w.Span()
	for _, g := range w.layout.Groups {
		for _, f := range g.Frames {
			for _, u := range f.Units {
				for p := range framemap.Pieces(f.Runs, u.Off+u.Keep, u.Len-u.Keep) {
					if off, end := max(p.Off, whole.Off), min(p.Off+int64(p.Len), whole.End()); off < end {
						spans = append(spans, Span{off, end - off})
					}
				}
			}
		}
	}
	slices.SortFunc(spans, func(a, b Span) int { return cmp.Compare(a.Off, b.Off) })
	merged := spans[:0]
	for _, s := range spans {
		if last := len(merged) - 1; last >= 0 && s.Off <= merged[last].End() {
			merged[last].Len = max(merged[last].Len, s.End()-merged[last].Off)
		} else {
			merged = append(merged, s)
		}
	}
	return merged
}
