package conceal

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/testkit/clips"
)

// damaged is a file of which some bytes are lost.
type damaged struct {
	data []byte
	m    *classify.Map
	lost []bool
}

func mapBytes(t testing.TB, data []byte) *damaged {
	t.Helper()
	m, err := classify.Scan(bytes.NewReader(data), int64(len(data)), nil)
	if err != nil {
		t.Fatal(err)
	}
	return &damaged{data, m, make([]bool, len(data))}
}

func (d *damaged) whole() *classify.Window { return d.m.Window(between(0, d.m.End)) }

// loseShards cuts the delta bytes into that many shards, and loses those that lose picks.
func (d *damaged) loseShards(shards int64, lose func(shard int64) bool) {
	var n int64
	for _, s := range d.whole().Delta() {
		for i := range s.Len {
			d.lost[s.Off+i] = lose(n * shards / d.m.DeltaBytes)
			n++
		}
	}
}

func (d *damaged) Lost(s classify.Span) bool { return slices.Contains(d.lost[s.Off:s.End()], true) }

func (d *damaged) ReadAt(p []byte, off int64) (int, error) {
	if d.Lost(classify.Span{Off: off, Len: int64(len(p))}) {
		return 0, errors.New("read of lost bytes")
	}
	return copy(p, d.data[off:]), nil
}

// read conceals the file as a pool would, in stored windows and reads whose sizes depend on seed.
func (d *damaged) read(t testing.TB, seed uint64) ([]byte, *Damage) {
	t.Helper()
	out, damage, random := bytes.Clone(d.data), &Damage{}, rand.New(rand.NewPCG(seed, 0))
	for i, lost := range d.lost {
		if lost {
			out[i] = 0
		}
	}
	for off := int64(0); off < d.m.End; {
		span := between(off, min(off+1+random.Int64N(d.m.End/4+1), d.m.End))
		w, err := classify.ParseWindow(d.m.Window(span).Encode())
		if err != nil {
			t.Fatal(err)
		}
		if d.Lost(span) {
			damage.Add(w, d)
		}
		for off < span.End() {
			s := between(off, min(off+1+random.Int64N(span.Len/3+1), span.End()))
			p := out[s.Off:s.End()]
			before := bytes.Clone(p)
			if err := Patch(w, d, p, off); err != nil {
				t.Fatal(err)
			}
			if !Touches(w, d, s) && !bytes.Equal(p, before) {
				t.Fatalf("Patch changed %v, which it does not touch", s)
			}
			off = s.End()
		}
	}
	return out, damage
}

// play conceals the file, and decodes the result with ffmpeg.
func (d *damaged) play(t testing.TB, name string, options ...string) (clips.Playback, *Damage, string) {
	t.Helper()
	out, damage := d.read(t, 1)
	again, damageAgain := d.read(t, 2)
	if !bytes.Equal(out, again) {
		t.Fatal("the bytes depend on how reads and windows are cut")
	}
	if damage.Inexact() != damageAgain.Inexact() || !slices.Equal(damage.Ranges(), damageAgain.Ranges()) ||
		len(damage.Frames()) != len(damageAgain.Frames()) {
		t.Fatal("the damage depends on how windows are cut")
	}
	path := clips.Write(t, name, out)
	return clips.Play(t, path, options...), damage, path
}
