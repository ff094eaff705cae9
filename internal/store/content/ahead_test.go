package content

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/apprfs/apprfs/internal/store/stripe"
)

func TestReadAheadGrowsWithTheRunAndStaysWithinReach(t *testing.T) {
	for _, reach := range []int64{2 << 20, 5 << 20, 14 << 20, 66 << 20} {
		var before, window, batch int64
		for run := int64(minRun); run < 1<<30; run += run / 4 {
			window, batch = plan(run, reach)
			if window > 2*run || window+batch > reach || window+batch < before {
				t.Fatalf("after %d bytes, within %d: a window of %d in batches of %d", run, reach, window, batch)
			}
			before = window + batch
		}
		if before != reach || reach > 2*stripe.FullShard != (batch == stripe.FullShard) {
			t.Errorf("a long run, within %d: a window of %d in batches of %d", reach, window, batch)
		}
	}
}

func TestReadersThatPauseOrEndGiveUpTheirShare(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var all streams
		var fast, slow, ended Stream
		want := func(count int64) {
			t.Helper()
			if got := all.note(&fast); got != count {
				t.Fatalf("%d streams, want %d", got, count)
			}
		}
		all.note(&slow)
		all.note(&ended)
		for range 1000 {
			want(3)
		}
		all.remove(&ended)
		want(2)
		time.Sleep(streamLife + time.Second)
		want(1)
	})
}
