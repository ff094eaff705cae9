package playback_test

import (
	"bytes"
	"errors"
	"testing"

	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
	"github.com/apprfs/apprfs/internal/video/playback"
)

func TestStandInsAreServedOnlyWhileFramesAreLost(t *testing.T) {
	b, video := storetest.New(t), clips.Small(t, "mp4")
	ino, _, delta := b.PutVideo("film", video)
	p := playback.New(playback.Parts{
		DB: b.DB, Store: b.Store, Files: b.Files, Joiner: b.Joiner, Losses: b.Losses, Pages: &content.PageCache{}, Log: b.Log,
	})
	got := make([]byte, len(video))
	readsExact := func() bool {
		_, err := p.ReadConcealed(ino, got, 0)
		b.Must(err)
		return bytes.Equal(got, video)
	}
	b.Lose(delta, 1)
	before, err := p.Fingerprint(ino)
	b.Must(errors.Join(err, p.CheckWritable(ino)))
	if !readsExact() || p.Concealed(ino) {
		t.Fatal("a loss within parity shows")
	}

	b.Lose(delta, 2)
	if readsExact() || !p.Concealed(ino) || !errors.Is(p.CheckWritable(ino), playback.ErrConcealed) {
		t.Fatal("a loss past parity does not show")
	} else if !errors.Is(p.CheckUnchanged(ino, before), playback.ErrChanged) {
		t.Error("the fingerprint is the same with frames lost")
	}
	p.DropStale()
	current := p.Concealed(ino)
	b.Losses.Changed()
	p.DropStale()
	if !current || p.Concealed(ino) {
		t.Errorf("stand-ins are kept in their era: %v; and after it: %v", current, p.Concealed(ino))
	}
}
