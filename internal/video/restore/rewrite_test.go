package restore

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
	"github.com/apprfs/apprfs/internal/video/restore/remux"
	"github.com/apprfs/apprfs/internal/video/restore/syntax"
)

type memoryFile []byte

func (m *memoryFile) WriteAt(p []byte, off int64) (int, error) {
	*m = append(*m, make([]byte, max(int(off)+len(p)-len(*m), 0))...)
	return copy((*m)[off:], p), nil
}

// firstTrack returns the GOPs of any bytes, with their reader.
func firstTrack(v Video) (r *gopReader, gops []*gop, err error) {
	r = &gopReader{clock: clock{container: v.Container}, visit: func(g *gop) error { gops = append(gops, g); return nil }}
	err = v.eachSample(context.Background(), nil, func(s framemap.Sample) error {
		if s.Track.Number != 0 {
			return nil
		}
		return r.add(s)
	})
	return r, gops, errors.Join(err, r.flush())
}

// rewrite takes any bytes through every parser of restoring, without ffmpeg: each frame is refitted from itself, and then
// written back with more at its end. It returns the frames that it wrote, and those that the new file holds.
func rewrite(t *testing.T, data []byte) (want, got [][]byte) {
	m, err := classify.Scan(bytes.NewReader(data), int64(len(data)), nil)
	if err != nil {
		t.Fatal(err)
	}
	r, gops, err := firstTrack(Video{Content: sectionOf(data), Container: m.Container})
	if err != nil || len(gops) == 0 {
		return nil, nil
	}
	var edits []remux.Edit
	for _, g := range gops {
		key := g.key().Picture
		r.syntax.Enter(key, true)
		for i, f := range g.frames {
			_, _ = r.syntax.Fit(r.syntax.Feed(f.Picture), syntax.Place{Old: f.Picture, Key: key, Leads: &key, First: i < 2, Reorders: true})
			f.Layered()
			o := output{frame: f, data: f.Data}
			if size := f.source.Track.Setup.LengthSize; size == 4 {
				o.data = slices.Concat(f.Data, []byte{0, 0, 0, 3, 0x4c, 1, 0x80})
			} else if !r.codec.hides && r.codec.fourcc != "av01" {
				o.data = slices.Concat(f.Data, bytes.Repeat([]byte{0x55}, 100*i+1))
			}
			want = append(want, o.data)
			for sample := range f.samples {
				edits = append(edits, o.edit(f, sample))
			}
		}
	}
	var out memoryFile
	err = remux.Write(&out, sectionOf(data), m.Container, []remux.Track{{ID: edits[0].Slot.Track.ID, Edits: func(yield func(remux.Edit, error) bool) {
		for i := 0; i < len(edits) && yield(edits[i], nil); i++ {
		}
	}}})
	if err != nil && !errors.Is(err, remux.ErrLayout) {
		t.Fatal(err)
	}
	_, gops, _ = firstTrack(Video{Content: sectionOf(out), Container: m.Container}) // a corrupt file need not come out sound
	for _, g := range gops {
		for _, f := range g.frames {
			got = append(got, f.Data)
		}
	}
	return want, got
}

func FuzzRewrite(f *testing.F) {
	for _, seed := range clips.Seeds(f) {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) { rewrite(t, data) })
}

func TestRewrittenFramesAreFoundAgainAndCorruptFilesDoNoHarm(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(7, 7))
	for i, seed := range clips.Seeds(t) {
		if want, got := rewrite(t, seed); len(want) < 8 || !slices.EqualFunc(got, want, bytes.Equal) {
			t.Errorf("clip %d: %d frames were written, and %d or other ones are found", i, len(want), len(got))
		}
		for range 100 {
			data := bytes.Clone(seed)
			for range 1 + random.IntN(8) {
				data[random.IntN(len(data))] = [...]byte{0, 1, 0x7f, 0xff, byte(random.Uint32())}[random.IntN(5)]
			}
			rewrite(t, data)
		}
	}
}
