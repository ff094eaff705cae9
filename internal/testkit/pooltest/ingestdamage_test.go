package pooltest

import (
	"bytes"
	"slices"
	"testing"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/conceal"
)

func TestStreamedVideoIsConcealedAndRepairedLikeAnyOther(t *testing.T) {
	t.Parallel()
	data := films(t, 6, "a.mkv")["a.mkv"]
	r := New(t, 6, 8<<20).Open()
	r.Pool.Ingest.Closed(pour(r, "film", data, 0, len(data), func(at int) {
		if at%(256<<10) == 0 {
			r.Must(r.Pool.Commit()) // in the middle of a GOP
		}
	}))
	r.Settle()
	r.Close()
	back := []func(){r.Rack.Pull("/d1"), r.Rack.Pull("/d2")}
	concealed, err := r.Open().Read("film")
	r.Must(err)
	if _, messages := clips.FFmpeg(t, "-xerror", "-i", clips.Write(t, "a.mkv", concealed), "-f", "null", "-"); messages != "" || bytes.Equal(concealed, data) {
		t.Errorf("it is exact, or ffmpeg says: %s", messages)
	}
	var got, want conceal.Damage
	whole := scan(r, data)
	r.Must(r.Pool.Playback.WalkDamage(r.Ino("film"), func(w *classify.Window, src conceal.Source) {
		got.Add(w, src)
		want.Add(whole.Window(w.Span()), src)
	}))
	if got.Inexact() == 0 || got.Inexact() != want.Inexact() || !slices.Equal(got.Ranges(), want.Ranges()) {
		t.Errorf("%d frames in %v are reported, of %d in %v", got.Inexact(), got.Ranges(), want.Inexact(), want.Ranges())
	}
	r.Close()
	back[0]()
	r.Rack.Insert("/d2", 8<<20)
	r.Open().Settle()
	wantDue(r, "film", data)
	wantTidy(r)
}
