package retier

import (
	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/store/policy"
)

// keyRanges are the bytes of a video that an application has said must be key.
type keyRanges []policy.Range

// wholeFrames widens ranges to the frames that they touch, since half a frame is of no use.
func wholeFrames(ranges []policy.Range, frames *classify.Map) keyRanges {
	var wide []policy.Range
	for _, r := range ranges {
		for _, end := range []int64{r.First, r.Last} {
			for _, g := range frames.Window(classify.Span{Off: end, Len: 1}).Layout().Groups {
				for _, f := range g.Frames {
					r.First, r.Last = min(r.First, f.Start()), max(r.Last, f.End()-1)
				}
			}
		}
		wide = append(wide, r)
	}
	return policy.Merge(wide)
}

// cut returns the start of a span, as far as that lies wholly inside or wholly outside the ranges.
func (k keyRanges) cut(s classify.Span) (head classify.Span, inside bool) {
	for _, r := range k {
		if r.First > s.Off {
			return classify.Span{Off: s.Off, Len: min(s.Len, r.First-s.Off)}, false
		} else if r.Last >= s.Off {
			return classify.Span{Off: s.Off, Len: min(s.Len, r.Last+1-s.Off)}, true
		}
	}
	return s, false
}

func (k keyRanges) touch(s classify.Span) bool {
	head, inside := k.cut(s)
	return inside || head != s
}

func (k keyRanges) cover(spans []classify.Span) bool {
	for _, s := range spans {
		if head, inside := k.cut(s); !inside || head != s {
			return false
		}
	}
	return true
}
