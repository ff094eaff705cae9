package pooltest

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"testing"
	"testing/iotest"

	"github.com/apprfs/apprfs/internal/store/meta"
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

func TestADirectoryCountsItsNamesThroughAnAdoption(t *testing.T) {
	r := New(t, workloadDisks, 64<<20).Open()
	r.Write("dir/a", Noise(1, 1000))
	r.Settle() // the fingerprint is of the extents, which dirty bytes do not have yet
	of, err := r.Pool.Playback.Fingerprint(r.Ino("dir/a"))
	r.Must(err)
	_, err = r.Pool.Adopt(t.Context(), r.Ino("dir/a"), of, bytes.NewReader(Noise(2, 1000)))
	r.Must(err)
	if dir, err := r.Find("dir"); err != nil || dir.Size != 1 {
		t.Fatalf("the directory is %+v (%v)", dir, err)
	}
	// An older release left the count one too low, and so below zero once the file was deleted.
	dir := r.Ino("dir")
	r.Remove("dir/a")
	r.Must(r.Pool.Commits.Update(func(tx *meta.Tx) error {
		n := tx.NeedInode(dir)
		n.Size = -1
		tx.PutInode(n)
		return nil
	}))
	r.Reopen()
	r.Write("dir/b", Noise(3, 1000))
}
