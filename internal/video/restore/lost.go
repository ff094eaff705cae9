package restore

import (
	"cmp"
	"slices"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
	"github.com/apprfs/apprfs/internal/video/conceal"
)

// Lost is a frame that has a stand-in.
type Lost struct {
	Track      int   // among the video tracks, from 0
	Off        int64 // of one of its bytes in the file
	Referenced bool  // other frames may be predicted from it
	Partial    bool  // some of its slices survive
}

// LostIn returns the frames of w that have stand-ins. A frame that lies in two windows comes from both, which does no
// harm.
func LostIn(w *classify.Window, src conceal.Source) (frames []Lost) {
	for r := range conceal.Replaced(w, src) {
		frames = append(frames, Lost{r.Track, r.Frame.Start(), r.Frame.Reference, r.Units < len(r.Frame.Units)})
	}
	return frames
}

// losses are those of one track, by offset.
type losses []Lost

func lossesByTrack(all []Lost) map[int]losses {
	tracks := map[int]losses{}
	for _, l := range all {
		tracks[l.Track] = append(tracks[l.Track], l)
	}
	for _, list := range tracks {
		slices.SortFunc(list, func(a, b Lost) int { return cmp.Compare(a.Off, b.Off) })
	}
	return tracks
}

// within returns the loss of the sample that lies in r, or nil.
func (l losses) within(r framemap.Range) *Lost {
	i, _ := slices.BinarySearchFunc(l, r.Off, func(f Lost, off int64) int { return cmp.Compare(f.Off, off) })
	if i == len(l) || l[i].Off >= r.End {
		return nil
	}
	return &l[i]
}
