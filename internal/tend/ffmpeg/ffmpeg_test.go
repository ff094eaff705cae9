package ffmpeg_test

import (
	"errors"
	"io"
	"os"
	"testing"

	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/ffmpeg"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
	"github.com/apprfs/apprfs/internal/video/restore"
)

func TestAFailedReadIsReportedInPlaceOfWhatFFmpegMakesOfIt(t *testing.T) {
	b := storetest.New(t)
	ino, rec := b.Put("film", storetest.Noise(1, 1000))
	b.Lose(rec, 4)
	r, released := ffmpeg.New(b.DB, b.Files, 0), false
	r.SetHost(ffmpeg.Host{Expose: func(*io.SectionReader) (*os.File, func(), error) { return nil, func() { released = true }, nil }})
	err := r.WithVideo(r.Open(ino), 1000, "mp4", func(v restore.Video) error {
		_, _ = v.Content.ReadAt(make([]byte, 10), 0) // ffmpeg would take it for the end of the file
		return errors.New("invalid data")
	})
	if !errors.Is(err, stripe.ErrLost) || !released {
		t.Errorf("got %v; released: %v", err, released)
	}
}
