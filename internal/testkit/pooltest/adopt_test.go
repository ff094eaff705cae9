package pooltest

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"testing"
	"testing/iotest"
)

func TestAdoptingIsAllOrNothing(t *testing.T) {
	old, adopted := Noise(1, 300_000), Noise(2, 900_000)
	r := New(t, workloadDisks, 64<<20).Open()
	r.Write("a", old)
	r.Settle()
	adopt := func(ctx context.Context, content io.Reader) error {
		of, err := r.Pool.Playback.Fingerprint(r.Ino("a"))
		if err == nil {
			_, err = r.Pool.Adopt(ctx, r.Ino("a"), of, content)
		}
		return err
	}

	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	torn := io.MultiReader(bytes.NewReader(adopted[:500_000]), iotest.ErrReader(io.ErrUnexpectedEOF))
	if a, b := adopt(cancelled, bytes.NewReader(adopted)), adopt(t.Context(), torn); !errors.Is(a, context.Canceled) || !errors.Is(b, io.ErrUnexpectedEOF) {
		t.Fatalf("got %v and %v", a, b)
	}
	r.WantExact("a", old)

	either := promise{states: []files{{"a": old}, {"a": adopted}}, spare: parity}
	moments := record(r.Rack, func() promise { return either }, func() { r.Must(adopt(t.Context(), bytes.NewReader(adopted))) })
	moments[len(moments)-1].promise.states = []files{{"a": adopted}}
	r.Must(walk(r, moments, rand.New(rand.NewPCG(3, 3))))
}
