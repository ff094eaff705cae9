package heat

import (
	"runtime"
	"slices"
	"testing"
	"time"
)

// clocked is a table with slices of an hour, and its clock.
type clocked struct {
	*Table
	now time.Time
}

func newClocked(limit int) *clocked {
	now := time.Unix(1_800_000_000, 0)
	return &clocked{NewTable(time.Hour, limit, now), now}
}

func (c *clocked) use(id ID, times int) {
	for i := range times {
		c.Use(id, c.now.Add(time.Duration(i)*time.Second))
	}
}

func (c *clocked) pass(d time.Duration) bool {
	c.now = c.now.Add(d)
	return c.Advance(c.now)
}

func (c *clocked) want(t *testing.T, id ID, want Reading) {
	t.Helper()
	if got := c.Read(id); got != want {
		t.Fatalf("file %d reads %+v, want %+v", id, got, want)
	}
}

func TestFrequencyFollowsTheFormula(t *testing.T) {
	c := newClocked(10)
	for _, slice := range []struct {
		uses int
		want Reading
	}{{8, Reading{Frequency: 4, Trend: 8}}, {0, Reading{Frequency: 2, Trend: -8}}, {4, Reading{Frequency: 3, Trend: 4}}, {4, Reading{Frequency: 3.5}}} {
		c.use(1, slice.uses)
		if c.pass(59*time.Minute) || c.Read(1).Uses != slice.uses || !c.pass(time.Minute) {
			t.Fatal("the slice did not end on the hour, with its uses")
		}
		c.want(t, 1, slice.want)
	}
}

func TestFewUsesAndBurstsAreNotWarm(t *testing.T) {
	c := newClocked(10)
	c.use(1, 3)
	c.use(2, 4)
	for i := range 500 {
		c.Use(3, c.now.Add(time.Duration(i)*time.Millisecond))
	}
	c.pass(time.Hour)
	if warm := c.Warm(); !slices.Equal(warm, []ID{2}) {
		t.Fatalf("warm: %v", warm)
	}
}

func TestClockMayJump(t *testing.T) {
	c := newClocked(10)
	c.use(1, 64)
	if c.pass(-1000 * time.Hour) {
		t.Fatal("a clock that was set back ended a slice")
	}
	c.pass(time.Hour)
	c.want(t, 1, Reading{Frequency: 32, Trend: 64})
	c.use(1, 32)
	c.pass(2*time.Hour + 30*time.Minute)
	c.want(t, 1, Reading{Frequency: 16, Trend: -32})
	c.pass(30 * time.Minute)
	c.want(t, 1, Reading{Frequency: 8})
	c.pass(200 * 365 * 24 * time.Hour)
	c.want(t, 1, Reading{})
	c.use(1, 8)
	c.pass(time.Hour)
	c.want(t, 1, Reading{Frequency: 4, Trend: 8})
}

func TestSavedHeatDecaysOverTheTimeBetween(t *testing.T) {
	c := newClocked(10)
	c.use(1, 32)
	c.pass(time.Hour)
	c.use(1, 16)
	saved := c.Save(c.now)
	if c.pass(time.Hour); c.Save(c.now) != nil {
		t.Fatal("decay alone is saved")
	}
	for away, want := range map[time.Duration]Reading{
		time.Minute: {Frequency: 16, Uses: 16}, time.Hour: {Frequency: 16, Trend: -16}, 3 * time.Hour: {Frequency: 4},
		-time.Hour: {Frequency: 16, Uses: 16},
	} {
		next := newClocked(10)
		next.now = next.now.Add(time.Hour + away)
		if err := next.Load(saved, next.now); err != nil {
			t.Fatal(err)
		}
		next.pass(0)
		next.want(t, 1, want)
	}
	for i := range saved {
		bad := slices.Clone(saved)
		if bad[i] ^= 1; c.Load(bad, c.now) == nil || c.Load(saved[:i], c.now) == nil {
			t.Fatalf("damage at byte %d passed", i)
		}
	}
}

func TestNewFileRanksFirst(t *testing.T) {
	c := newClocked(10)
	for range 5 {
		c.use(1, 40)
		c.pass(time.Hour)
	}
	c.use(1, 30)
	c.RankFirst(2)
	if c.pass(time.Hour); c.Read(2).Frequency < c.Read(1).Frequency {
		t.Fatalf("the new file reads %+v, and the old one %+v", c.Read(2), c.Read(1))
	}
}

func TestFullTableKeepsItsFavourites(t *testing.T) {
	c := newClocked(100)
	c.use(1, 20)
	for id := range ID(5000) {
		c.use(id+2, 1)
	}
	if c.Len() != 100 || c.Read(1).Uses != 20 {
		t.Fatalf("the table holds %d files, and the favourite reads %+v", c.Len(), c.Read(1))
	}
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestMillionFilesFitAndAreForgotten(t *testing.T) {
	const files = 1_000_000
	c, before := newClocked(files), liveHeap()
	for id := range ID(files) {
		c.Use(id+1, c.now)
	}
	c.pass(time.Hour)
	if used := liveHeap() - before; c.Len() != files || used > files*BytesPerFile {
		t.Fatalf("%d files take %d bytes", c.Len(), used)
	}
	c.pass(4 * time.Hour)
	if used := liveHeap() - before; c.Len() != 0 || used > 1<<20 {
		t.Fatalf("%d files, in %d bytes, are left of a scan", c.Len(), used)
	}
}

func TestHandleCountsReturnsAndNotAPass(t *testing.T) {
	for name, c := range map[string]struct {
		beats [][]int64
		want  int
	}{
		"slow pass":             {[][]int64{{0, 10}, {}, {30, 20, 40}, {50}}, 0},
		"pass through a probe":  {[][]int64{{0, 10}, {30}, {}, {15, 25}, {60}, {}, {35}}, 0},
		"rereading":             {[][]int64{{0, 10}, {}, {0, 10}, {}, {0}, {0, 0, 0}}, 2},
		"random":                {[][]int64{{50, 20}, {70, 10, 5}, {90, 60}}, 2},
		"many reads, one beat":  {[][]int64{{0, 0, 0, 0}}, 0},
		"appending for a while": {[][]int64{{100}, {101}, {102}}, 0},
	} {
		var h Handle
		uses := 0
		for beat, offsets := range c.beats {
			for _, off := range offsets {
				if h.Request(int64(beat), off) {
					uses++
				}
			}
		}
		if uses != c.want {
			t.Errorf("%s: %d uses, want %d", name, uses, c.want)
		}
	}
}
