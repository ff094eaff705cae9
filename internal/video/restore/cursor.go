package restore

import (
	"context"
	"errors"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
	"github.com/apprfs/apprfs/internal/video/restore/redraw"
)

// Cursor is how far a video has been sketched. With it, a growing recording is not read from its start each time. It is
// never stored, and holds only while the video is not changed other than by growing. The zero value is none.
type Cursor struct {
	// used and done are the sketch's size and the time of its last frame.
	used int64
	done tick

	track, stream int
	codec         *codec
	pixels        int           // of the video's pictures
	format        redraw.Format // of the sketch's

	restart
	bookmark classify.Bookmark // at or before the restart
}

// restart is a key frame from which decoding can go on.
type restart struct {
	off   int64
	time  tick
	clock clock // as it was before the key frame's GOP
}

func (c *Cursor) fits(used int64, done tick) bool {
	return used > 0 && c.used == used && c.done == done
}

// large reports whether the video is one whose sketch must be made with less effort, to keep up with its decoding.
func (c *Cursor) large() bool { return c.pixels > 1280*720 }

// seek moves the bookmark up to the restart, and returns the cursor to read from.
func (c *Cursor) seek(ctx context.Context, v Video) (Cursor, error) {
	if c.off == 0 {
		return *c, nil
	}
	m, err := classify.Scan(v.Content, c.off, c.bookmark)
	if err != nil {
		return *c, err
	}
	found := false
	if c.bookmark = m.Bookmark; c.bookmark != nil {
		err = v.eachSample(ctx, c.bookmark, func(s framemap.Sample) error {
			if s.Track.Number != c.track || s.Off < c.off {
				return nil
			}
			found = s.Off == c.off && s.Key
			return errEnough
		})
	}
	if err != nil && !errors.Is(err, errEnough) {
		return *c, err
	}
	if !found {
		c.restart, c.bookmark = restart{clock: clock{container: v.Container}}, nil
	}
	return *c, nil
}
