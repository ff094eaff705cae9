package healing

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/testkit/clips"
)

// Two disks are one more than the delta tier survives, so frames that were stored before may be lost with them.
func TestTwoDisksDieWhileAVideoIsCopiedIn(t *testing.T) {
	t.Parallel()
	clip := clips.Make(t, clips.Spec{Name: "a.mkv", Seconds: 2, Video: clips.H264 + " -b:v 1200k"})
	long := filepath.Join(t.TempDir(), "long.mkv")
	clips.FFmpeg(t, "-stream_loop", "15", "-i", clip, "-c", "copy", long)
	film := clips.Read(t, long)
	const step = 128 << 10
	for _, c := range []struct {
		percent         int
		synced, noticed bool
	}{{percent: 0}, {percent: 10}, {percent: 60}, {percent: 60, synced: true}, {percent: 60, synced: true, noticed: true}, {percent: 99}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			w := newWard(t, 6).fill(1 << 20)
			n, err := w.Make("film.mkv", syscall.S_IFREG|0o644)
			w.Must(err)
			lostAt := len(film) * c.percent / 100 / step * step
			var putBack func()
			for at := 0; at < len(film); at += step {
				if at == lostAt {
					if c.synced {
						w.Must(w.Pool.Commit())
					}
					putBack = w.pull(2, 3)
					if c.noticed {
						w.Pool.Members.Check()
					}
				}
				_, err := w.Pool.WriteAt(n.Ino, film[at:min(at+step, len(film))], int64(at), 0)
				if putBack != nil && errors.Is(err, pool.ErrConcealed) {
					// The pool has noticed that earlier frames are lost, and tells the writer. It may do so at any time.
					w.wantCopyResumes(n.Ino, film, at, putBack)
					return
				}
				w.Must(err)
			}
			w.Pool.Ingest.Closed(n.Ino)
			w.Must(w.Pool.Commit())
			w.Settle()
			w.Reopen()

			w.wantAllExact()
			got, err := w.Read("film.mkv")
			w.Must(err)
			exact, s := bytes.Equal(got, film), w.status()
			// The frame that was being written when the disks died may have begun before.
			after := min(len(film), lostAt+step)
			if len(got) != len(film) || !bytes.Equal(got[after:], film[after:]) {
				t.Error("bytes that were written after the loss differ")
			}
			if exact != (s.State == control.Degraded) || exact != (s.Files.Approximate == 0) || s.Files.Lost > 0 || c.synced && exact {
				t.Errorf("exact: %v, with %+v", exact, s)
			}
			if _, messages := clips.FFmpeg(t, "-xerror", "-i", clips.Write(t, "got.mkv", got), "-f", "null", "-"); messages != "" {
				t.Errorf("ffmpeg says: %s", messages)
			}

			putBack()
			w.files["film.mkv"] = film
			w.Settle()
			w.wantWhole()
			for _, tier := range w.status().Tiers {
				if tier.Name == meta.Delta.String() && tier.Bytes < int64(len(film)/2) {
					t.Errorf("the film was not split: %+v", tier)
				}
			}
		})
	}
}

// wantCopyResumes checks that a copy which was refused at an offset can be finished once the disks are back.
func (w *ward) wantCopyResumes(ino meta.Ino, film []byte, from int, putBack func()) {
	w.Must(w.Pool.Commit())
	if s := w.status(); s.Files.Approximate != 1 {
		w.T.Errorf("a write was refused, with %+v", s.Files)
	}
	putBack()
	w.Settle()
	for at := from; at < len(film); at += 1 << 20 {
		_, err := w.Pool.WriteAt(ino, film[at:min(at+1<<20, len(film))], int64(at), 0)
		w.Must(err)
	}
	w.files["film.mkv"] = film
	w.Settle()
	w.wantWhole()
}
