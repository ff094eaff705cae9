package ffmpeg_test

import (
	"errors"
	"testing"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/ffmpeg"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
	"github.com/apprfs/apprfs/internal/video/restore"
)

func TestAFailedReadIsReportedInPlaceOfWhatFollowsFromIt(t *testing.T) {
	b := storetest.New(t)
	ino, rec := b.Put("film", storetest.Noise(1, 1000))
	b.Lose(rec, 4)
	r := ffmpeg.New(b.DB, b.Files, 0)
	err := ffmpeg.WithVideo(r.Open(ino), 1000, &meta.Video{Container: "mp4"}, func(v restore.Video) error {
		_, _ = v.Content.ReadAt(make([]byte, 10), 0)
		return errors.New("invalid data")
	})
	if !errors.Is(err, stripe.ErrLost) {
		t.Errorf("got %v", err)
	}
}
