package pooltest

import (
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/digest"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/readback"
	"github.com/apprfs/apprfs/internal/testkit/clips"
)

func TestReadBackIsDurableAndComesFromTheDisks(t *testing.T) {
	t.Parallel()
	const seed = 5
	for name, data := range map[string][]byte{"in the journal": Noise(1, 300), "plain": Noise(2, 900_000), "video": clips.Small(t, "mkv")} {
		r := New(t, 6, 16<<20).Open()
		r.Write(name, data)
		readBack := func() readback.Result {
			results, err := r.Jobs.ReadBack(t.Context(), seed, []meta.Ino{r.Ino(name)})
			r.Must(err)
			return results[0]
		}
		hasher := digest.New(seed)
		hasher.Add(0, data)
		want := readback.Result{Sum: hasher.Sum(int64(len(data)))}
		if got := readBack(); got != want {
			t.Fatalf("%s: %+v, not %+v", name, got, want)
		}
		cut := r.On(r.Rack.Cut(rand.New(rand.NewPCG(1, 1)))).Open()
		cut.WantExact(name, data)
		cut.Abandon()

		r.Settle()
		if got := readBack(); got != want {
			t.Fatalf("%s, settled: %+v, not %+v", name, got, want)
		}
		// The cache still has what the disks now lose.
		r.WantExact(name, data)
		for _, disk := range r.Options.Paths {
			for shard := range r.Rack.Files(disk) {
				if strings.HasPrefix(shard, stripe.Dir) {
					r.Rack.Truncate(disk, shard, 10)
				}
			}
		}
		if got := readBack(); got.Problem == "" {
			t.Errorf("%s was read back from disks that do not have it", name)
		}
	}
}
