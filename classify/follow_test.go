package classify

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
)

// followed is what a Follower gave out for a file.
type followed struct {
	windows []*Window
	early   int64 // the bytes that it proved before it was told of the end
	final   *Map
}

// follow feeds data in pieces of up to most bytes, and takes a window after each.
func follow(data []byte, most int, memory int64) (got followed, err error) {
	random := rand.New(rand.NewPCG(1, uint64(most)))
	var written bytes.Reader
	f := Follow(&written, nil)
	defer f.Stop()
	for size := 0; size < len(data); {
		fresh := slices.Clone(data[size:min(len(data), size+1+random.IntN(most))])
		size += len(fresh)
		written.Reset(data[:size])
		if err := f.Feed(int64(size), fresh, memory); err != nil {
			return got, err
		}
		clear(fresh) // it was only lent
		if p := f.Progress(); p.End > got.early {
			got.windows, got.early = append(got.windows, f.Window(Span{got.early, p.End - got.early})), p.End
		}
	}
	if got.final, err = f.Finish(); err == nil && got.final.Reason != "" {
		err = errors.New(got.final.Reason)
	}
	if err == nil {
		got.windows = append(got.windows, got.final.Window(Span{got.early, max(0, got.final.End-got.early)}))
	}
	return got, err
}

// agree fails unless the windows have the delta bytes of the whole file's map.
func (got followed) agree(t testing.TB, whole *Map) {
	t.Helper()
	if m := got.final; whole.Reason != "" || m.End != whole.End || m.Frames != whole.Frames || !bytes.Equal(m.Bookmark, whole.Bookmark) {
		t.Fatalf("followed to %d with %d frames; scanned to %d with %d, and the reason %q", m.End, m.Frames, whole.End, whole.Frames, whole.Reason)
	}
	for _, w := range got.windows {
		if _, err := ParseWindow(w.Encode()); err != nil || !slices.Equal(w.Delta(), whole.Window(w.Span()).Delta()) {
			t.Fatalf("window %v has other delta bytes than the whole file's map (error: %v)", w.Span(), err)
		}
	}
}

func TestFollowingFindsWhatAScanDoes(t *testing.T) {
	t.Parallel()
	clips.Matrix(t, func(t *testing.T, path string) {
		data := clips.Read(t, path)
		whole := scanBytes(t, data, nil)
		indexLast := whole.Container == "mp4" && bytes.Index(data, []byte("mdat")) < bytes.Index(data, []byte("moov"))
		for _, most := range []int{3000, 50_000} {
			got, err := follow(data, most, 8<<20)
			if indexLast || whole.Reason != "" {
				if err == nil {
					t.Fatal("it was followed to its end")
				}
				return
			} else if err != nil {
				t.Fatal(err)
			}
			got.agree(t, whole)
			if lag := int64(len(data)) - got.early; lag > 2*readBlock+int64(len(data))/10 {
				t.Errorf("%d of %d bytes were proven only at the end", lag, len(data))
			}
			for i, w := range got.windows {
				final := whole.Window(w.Span()).layout
				for _, later := range got.windows[i+1:] {
					if len(later.layout.Groups) > 0 && !w.layout.Complete(later.layout) {
						break
					}
				}
				if !w.layout.Drafts(final) {
					t.Fatalf("window %v is no draft of the final one:\n%+v\n%+v", w.Span(), w.layout, final)
				}
				// A GOP's last frames may be too small to be listed, and then no later window tells of them.
				if filepath.Base(path) == "mpeg2.mkv" && !bytes.Equal(w.Encode(), final.Encode()) {
					t.Fatalf("window %v is not completed by the later ones:\n%+v\n%+v", w.Span(), w.layout, final)
				}
			}
		}
	})
}

func TestFollowerKeepsToItsMemory(t *testing.T) {
	for container, build := range films {
		if container == "mp4" {
			continue // its index comes last
		}
		if _, err := follow(build(20_000, 201).bytes(), 100_000, 512<<10); err != nil {
			t.Errorf("a long film in %s: %v", container, err)
		}
	}
	huge := slices.Concat(box("ftyp"), box("moov", make([]byte, 1<<20)), box("mdat"))
	if _, err := follow(huge, 100_000, 512<<10); !errors.Is(err, errMemory) {
		t.Errorf("a large index gives %v", err)
	}
}

func TestFollowerTakesBackAGOPThatGrowsTooLong(t *testing.T) {
	data := rawFilm(2000, 201).bytes()
	first := bytes.Index(data, []byte(idrHeader)) + len(idrHeader)
	data = slices.Concat(data[:first], bytes.ReplaceAll(data[first:], []byte(idrHeader), []byte(pHeader+"\xff")))
	if _, err := follow(data, 10_000, 8<<20); !errors.Is(err, errRetracted) {
		t.Errorf("got %v", err)
	}
}
