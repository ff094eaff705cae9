package pooltest

import (
	"errors"
	"fmt"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/apprfs/apprfs/internal/pool"
)

// copyIn writes a file as cp would, in turns with the other names.
func copyIn(r *Rig, data []byte, names ...string) error {
	for at := 0; at < len(data); at += 1 << 16 {
		for _, name := range names {
			n, err := r.Make(name, syscall.S_IFREG|0o644)
			if err == nil {
				_, err = r.Pool.WriteAt(n.Ino, data[at:min(len(data), at+1<<16)], int64(at), 0)
			}
			if err != nil {
				return fmt.Errorf("%s at %d: %w", name, at, err)
			}
		}
	}
	return nil
}

func TestImportThatFitsOnlyOnceSplitSlowsDown(t *testing.T) {
	t.Parallel()
	videos := films(t, 8, "last.mp4", "first.mp4")
	for _, c := range []struct {
		name              string
		writers, together int
	}{{"last.mp4", 1, 1}, {"last.mp4", 3, 1}, {"last.mp4", 1, 4}, {"first.mp4", 1, 1}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			r, data := New(t, 6, 16<<20), videos[c.name]
			r.Options.Manual, r.JobOptions.Manual = c.writers == 1, c.writers == 1
			// Split they take 1.35 times their size, and cold twice. The last ones must fit while they are cold.
			cold := int(r.Open().Pool.Ledger.Space().Free)
			rounds := cold * 13 / 10 / len(data) / c.writers / c.together
			if rounds*c.writers*c.together*len(data) < cold*115/100 {
				t.Fatal("the import is too small to show anything")
			}
			names := make([][]string, rounds*c.writers)
			var writers errgroup.Group
			writers.SetLimit(c.writers)
			for i := range names {
				for j := range c.together {
					names[i] = append(names[i], fmt.Sprint(i, "-", j))
				}
				writers.Go(func() error { return copyIn(r, data, names[i]...) })
			}
			r.Must(writers.Wait())
			r.Settle()
			for _, together := range names {
				for _, name := range together {
					r.WantExact(name, data)
				}
			}
			var err error
			for i := 0; err == nil; i++ {
				err = copyIn(r, data, fmt.Sprint("more", i))
			}
			if !errors.Is(err, pool.ErrFull) {
				t.Errorf("once nothing more fits, a write gives: %v", err)
			}
		})
	}
}
