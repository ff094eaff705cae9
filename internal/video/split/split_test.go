package split

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/clips"
)

type stripes map[stripe.ID]*buffer.Slabs

func (s stripes) ReadStripe(rec stripe.Record, dst []byte, off int64) error {
	if s[rec.ID] == nil || s[rec.ID].CopyAt(dst, off) < len(dst) {
		return io.ErrUnexpectedEOF
	}
	return nil
}

func TestAnyPartOfAWindowIsJoinedAgain(t *testing.T) {
	const key, delta = 1, 2
	data := clips.Small(t, "mp4")
	frames, err := classify.Scan(bytes.NewReader(data), int64(len(data)), nil)
	if err != nil {
		t.Fatal(err)
	}
	d := Divide(frames.Window(classify.Span{Off: 1000, Len: int64(len(data)) - 2000}), logrus.New())
	stored := stripes{key: {}, delta: {}}
	d.Store(stored[key], stored[delta], buffer.Runs{{Data: data[:5000]}, {Off: 5000, Data: data[5000:]}})
	if d.DeltaLen == 0 || stored[key].Len() != d.KeyLen || stored[delta].Len() != d.DeltaLen {
		t.Fatalf("pieces of %d and %d bytes were stored as %d and %d", d.KeyLen, d.DeltaLen, stored[key].Len(), stored[delta].Len())
	}
	whole := meta.Located{Extent: d.Extent(meta.Piece{Stripe: key}, meta.Piece{Stripe: delta})}
	whole.DataIn.ID, whole.DeltaIn.ID = key, delta
	joiner, rng := NewJoiner(stored, nil), rand.New(rand.NewPCG(1, 1))
	for range 200 {
		from := d.Off + rng.Int64N(d.Len)
		l := whole.Clip(from, from+1+rng.Int64N(20_000))
		got := make([]byte, l.Len)
		if err := errors.Join(joiner.Join(l, got)); err != nil || !bytes.Equal(got, data[l.Off:l.End()]) {
			t.Fatalf("%d bytes from %d differ (%v)", l.Len, l.Off, err)
		}
	}
	delete(stored, delta)
	if keyErr, deltaErr := joiner.Join(whole, make([]byte, d.Len)); keyErr != nil || deltaErr == nil {
		t.Errorf("without the delta stripe: %v, %v", keyErr, deltaErr)
	}
}
