package conceal

import (
	"bytes"
	"errors"
	"testing"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// checkBounds conceals a file, and checks that only the units of non-key frames change.
func checkBounds(t *testing.T, d *damaged) {
	out, _ := d.read(t, 1)
	if again, _ := d.read(t, 2); !bytes.Equal(out, again) {
		t.Fatal("the bytes depend on how reads and windows are cut")
	}
	for _, g := range d.whole().Layout().Groups {
		for _, f := range g.Frames {
			for _, u := range f.Units {
				for p := range framemap.Pieces(f.Runs, u.Off, u.Len) {
					copy(out[p.Off:], d.data[p.Off:][:p.Len])
				}
			}
		}
	}
	for i := range out {
		if out[i] != d.data[i] && (!d.lost[i] || out[i] != 0) {
			t.Fatalf("byte %d changed, and is in no non-key frame", i)
		}
	}
}

func FuzzConceal(f *testing.F) {
	for _, data := range clips.Seeds(f) {
		f.Add(data, uint8(0b10010), false)
		f.Add(data, uint8(0xfe), true)
	}
	f.Fuzz(func(t *testing.T, data []byte, shards uint8, keysToo bool) {
		d := mapBytes(t, data)
		if out, damage := d.read(t, 1); !bytes.Equal(out, data) || damage.Inexact() != 0 {
			t.Fatal("a file that lost nothing changed")
		}
		d.loseShards(8, func(shard int64) bool { return shards>>shard&1 != 0 })
		for i := len(data) / 2; keysToo && i < len(data); i++ {
			d.lost[i] = true
		}
		checkBounds(t, d)
	})
}

// striped is an endless file that has lost every other run of 64 bytes.
type striped struct{}

func (striped) Lost(s classify.Span) bool { return s.Off&64 != 0 || s.Off&63+s.Len > 64 }

func (striped) ReadAt(p []byte, _ int64) (int, error) { return len(p), nil }

func FuzzStoredWindow(f *testing.F) {
	for _, data := range clips.Seeds(f) {
		f.Add(mapBytes(f, data).whole().Encode())
	}
	f.Fuzz(func(t *testing.T, stored []byte) {
		w, err := classify.ParseWindow(stored)
		if err != nil {
			return
		}
		again, err := classify.ParseWindow(w.Encode())
		if err != nil || !bytes.Equal(again.Encode(), w.Encode()) {
			t.Fatalf("the window does not survive storage: %v", err)
		}
		end := w.Span().Off
		for _, s := range w.Delta() {
			if s.Off < end || s.End() > w.Span().End() {
				t.Fatalf("delta span %v is out of order or outside %v", s, w.Span())
			}
			end = s.End()
		}
		new(Damage).Add(w, striped{})
		if err := Patch(w, striped{}, make([]byte, min(w.Span().Len, 1<<14)), w.Span().Off); err != nil {
			t.Fatal(err)
		}
	})
}

type unreadable struct{ *damaged }

var errDisk = errors.New("disk failed")

func (unreadable) ReadAt([]byte, int64) (int, error) { return 0, errDisk }

func TestReadErrorsAreReturned(t *testing.T) {
	d := mapBytes(t, clips.Read(t, clips.Make(t, clips.Spec{Name: "a.mp4", Seconds: 1})))
	d.loseShards(1, func(int64) bool { return true })
	if err := Patch(d.whole(), unreadable{d}, bytes.Clone(d.data), 0); !errors.Is(err, errDisk) {
		t.Errorf("got %v", err)
	}
}
