package census_test

import (
	"testing"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/census"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

func TestEachFileCountsOnceAsItsWorst(t *testing.T) {
	b := storetest.New(t)
	b.Put("document", storetest.Noise(1, 100_000))
	_, _, delta := b.PutVideo("film", clips.Small(t, "mp4"))
	c := census.New(b.Context(), census.Parts{
		DB: b.DB, Store: b.Store, Rules: b.Rules, Files: b.Files, Losses: b.Losses, Members: b,
		Version: func() uint64 { return 0 }, Unchecked: func() int { return 0 },
	})
	type outcome struct {
		degraded, approximate, lost int64
		coldMargin                  int
	}
	for lost, want := range []outcome{{0, 0, 0, 3}, {2, 0, 0, 2}, {1, 1, 0, 1}, {1, 1, 0, 0}, {0, 0, 2, -1}} {
		b.Lose(delta, lost)
		b.Must(c.Settle(b.Context()))
		counts, err := c.Counts()
		if got := (outcome{counts.Degraded, counts.Approximate, counts.Lost, counts.Margins[meta.Cold]}); err != nil || got != want {
			t.Errorf("with %d disks lost: %+v (%v)", lost, got, err)
		}
	}
}
