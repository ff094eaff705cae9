package restore

import (
	"context"
	"io"
	"slices"
)

// SketchTimes lists the times of a sketch's pictures.
func SketchTimes(sketch *io.SectionReader) (times []int64, err error) {
	for at := int64(0); at < sketch.Size(); {
		p, err := placeAt(sketch, at)
		if err != nil {
			return nil, err
		}
		seg, err := p.read(sketch)
		if err != nil {
			return nil, err
		}
		for _, t := range seg.times {
			times = append(times, int64(t))
		}
		at += p.size
	}
	return times, nil
}

// FrameTimes lists the times that a sketch would give the frames of a video with one track.
func FrameTimes(ctx context.Context, v Video) (times []int64, err error) {
	r := gopReader{clock: clock{container: v.Container}, visit: func(g *gop) error {
		for _, f := range g.frames {
			times = append(times, int64(f.time))
		}
		return nil
	}}
	if err = v.eachSample(ctx, nil, r.add); err == nil {
		err = r.flush()
	}
	slices.Sort(times)
	return times, err
}
