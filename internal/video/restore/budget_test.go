package restore_test

import (
	"math"
	"testing"

	"github.com/apprfs/apprfs/internal/video/restore"
)

func TestSketchShareKeepsWithinItsCostAndTheSaving(t *testing.T) {
	for _, c := range []struct {
		name  string
		split restore.Split
		want  float64
	}{
		{"six disks", restore.Split{Key: 2000, Delta: 8000, KeyCost: 2, DeltaCost: 1.2}, 0.0272},
		{"with maps", restore.Split{Key: 2000, Delta: 8000, Maps: 22, KeyCost: 2, DeltaCost: 1.2}, 0.025},
		{"tiny frames", restore.Split{Key: 2000, Delta: 8000, Maps: 500, KeyCost: 2, DeltaCost: 1.2}, 0.0136},
		{"full", restore.Split{Key: 2000, Delta: 8000, Maps: 500, KeyCost: 2, DeltaCost: 1.2, Full: true}, 0.04},
		{"mostly key", restore.Split{Key: 9500, Delta: 500, KeyCost: 2, DeltaCost: 1.2}, 0},
		{"equal parities", restore.Split{Key: 2000, Delta: 8000, KeyCost: 1.5, DeltaCost: 1.5}, 0},
		{"not split", restore.Split{}, 0},
	} {
		if got := c.split.Allowance().Share; !(math.Abs(got-c.want) < 1e-9) {
			t.Errorf("%s: the share is %v, not %v", c.name, got, c.want)
		}
	}
}

func TestASmallVideoGetsTheFloorIfItsSplitSavesTwiceAsMuch(t *testing.T) {
	for delta, want := range map[int64]int64{8 << 20: restore.SketchFloor, 400_000: 79_500} {
		if got := (restore.Split{Key: delta / 4, Delta: delta, Maps: 1000, KeyCost: 2, DeltaCost: 1.2}).Allowance().Floor; got != want {
			t.Errorf("with %d delta bytes the floor is %d, not %d", delta, got, want)
		}
	}
}
