package restore

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
	"github.com/apprfs/apprfs/internal/video/restore/syntax"
)

// errEnough ends a listing of samples early.
var errEnough = errors.New("enough has been read")

// surveyed is a video track, as the start of the file shows it.
type surveyed struct {
	framemap.Track
	bytes, frames int64
	syntax        syntax.Codec
	key           []byte // its first key frame, for a decoder
}

// survey is the video tracks that have a key frame near the start of a file.
type survey []*surveyed

func (v Video) survey(ctx context.Context) (survey, error) {
	const enoughBytes, enoughSamples = 4 << 20, 100
	var tracks survey
	bytes, samples, keyed := 0, 0, false
	err := v.eachSample(ctx, nil, func(s framemap.Sample) error {
		i := slices.IndexFunc(tracks, func(t *surveyed) bool { return t.Number == s.Track.Number })
		if i < 0 {
			i, tracks = len(tracks), append(tracks, &surveyed{Track: *s.Track, syntax: syntax.New(s.Track.Setup.Codec)})
		}
		t := tracks[i]
		t.bytes += int64(len(s.Data))
		t.frames++
		if t.key == nil {
			if p := t.syntax.Read(s); p.Key {
				t.key, keyed = t.syntax.Feed(p), true
			}
		}
		bytes += len(s.Data)
		samples++
		if keyed && (bytes > enoughBytes && samples > enoughSamples/10 || samples > enoughSamples) {
			return errEnough
		}
		return nil
	})
	if err != nil && !errors.Is(err, errEnough) {
		return nil, err
	}
	if !keyed {
		return nil, fmt.Errorf("%w: it has no video track with a key frame", ErrUnsupported)
	}
	return slices.DeleteFunc(tracks, func(t *surveyed) bool { return t.key == nil }), nil
}

// main returns the track that gets the sketch. One of a few stills, as in a motion photo, may have the most bytes.
func (s survey) main() *surveyed {
	weight := func(t *surveyed) int64 { return t.bytes * min(t.frames, 10) }
	best := s[0]
	for _, t := range s {
		if weight(t) > weight(best) {
			best = t
		}
	}
	return best
}

// owner returns the number of the track that a sketch's segment names. Earlier releases took the name from ffmpeg,
// which passes over some kinds of stream.
func (s survey) owner(stream int) int {
	for _, t := range s {
		if t.Stream == stream {
			return t.Number
		}
	}
	return s.main().Number
}

// findTrack reads up to the first sample of a video track.
func (v Video) findTrack(ctx context.Context, number int) (track *framemap.Track, err error) {
	err = v.eachSample(ctx, nil, func(s framemap.Sample) error {
		if s.Track.Number != number {
			return nil
		}
		track = s.Track
		return errEnough
	})
	switch {
	case errors.Is(err, errEnough):
		return track, nil
	case err == nil:
		err = fmt.Errorf("%w: it has no video track %d", ErrUnsupported, number+1)
	}
	return nil, err
}
