package heat

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

const plenty = 1 << 60

func cold(id ID, size int64, frequency float64, trend int) File {
	return File{ID: id, Size: size, Reading: Reading{Frequency: frequency, Trend: trend}}
}

func hot(id ID, size int64, frequency float64, trend int) File {
	f := cold(id, size, frequency, trend)
	f.Hot = true
	return f
}

func pinned(f File) File {
	f.Pinned = true
	return f
}

func ids(files []File) (all []ID) {
	for _, f := range files {
		all = append(all, f.ID)
	}
	slices.Sort(all)
	return all
}

type planCase struct {
	files      []File
	heat, cool []ID
}

func checkPlans(t *testing.T, planner Planner, room int64, cases map[string]planCase) {
	t.Helper()
	for name, c := range cases {
		fresh := planner
		if m := fresh.Plan(c.files, Space{Stored: 1000, Room: room}); !slices.Equal(ids(m.Heat), c.heat) || !slices.Equal(ids(m.Cool), c.cool) {
			t.Errorf("%s: heats %v and cools %v, want %v and %v", name, ids(m.Heat), ids(m.Cool), c.heat, c.cool)
		}
	}
}

func TestShare(t *testing.T) {
	checkPlans(t, Planner{Policy: Share, Share: 0.2}, plenty, map[string]planCase{
		"the top fill the share":     {[]File{cold(1, 100, 5, 0), cold(2, 100, 9, 0), cold(3, 100, 7, 0)}, []ID{2, 3}, nil},
		"too large is passed over":   {[]File{cold(1, 201, 9, 0), cold(2, 100, 2, 0)}, []ID{2}, nil},
		"too little use":             {[]File{cold(1, 100, Enter, 0)}, nil, nil},
		"only crossers move":         {[]File{hot(1, 100, 9, 0), hot(2, 100, 2, 0), cold(3, 100, 8, 0)}, []ID{3}, []ID{2}},
		"a small lead is not enough": {[]File{hot(1, 200, 4, 0), cold(2, 200, 5.9, 0)}, nil, nil},
		"lukewarm stays":             {[]File{hot(1, 100, Leave, 0)}, nil, nil},
		"unused cools":               {[]File{hot(1, 100, 0.4, 0)}, nil, []ID{1}},
		"the pool has shrunk":        {[]File{hot(1, 150, 9, 0), hot(2, 150, 8, 0)}, nil, []ID{2}},
		"pinned is beside the share": {[]File{pinned(cold(1, 900, 0, 0)), pinned(hot(2, 900, 0, 0)), cold(3, 200, 2, 0)}, []ID{1, 3}, nil},
	})
}

func TestVolume(t *testing.T) {
	// Every file is 100 bytes, so w is a frequency of 3.
	checkPlans(t, Planner{Policy: Volume, Threshold: 300, TableSize: 2}, plenty, map[string]planCase{
		"enters where there is room":  {[]File{cold(1, 100, 4, 1), hot(2, 100, 4, 1)}, []ID{1}, nil},
		"not rising":                  {[]File{cold(1, 100, 9, 0), cold(2, 100, 9, -1)}, nil, nil},
		"not above w":                 {[]File{cold(1, 100, 3, 1)}, nil, nil},
		"a large file read once":      {[]File{cold(1, 1<<30, 0.5, 1)}, nil, nil},
		"the greatest get the room":   {[]File{cold(1, 100, 4, 1), cold(2, 100, 6, 1), cold(3, 100, 5, 1)}, []ID{2, 3}, nil},
		"displaces the least falling": {[]File{hot(1, 100, 5, -1), hot(2, 100, 4, -1), cold(3, 100, 6, 1)}, []ID{3}, []ID{2}},
		"falling goes before rising":  {[]File{hot(1, 100, 3, 1), hot(2, 100, 8, -1), cold(3, 100, 9, 1)}, []ID{3}, []ID{2}},
		"no greater than the falling": {[]File{hot(1, 100, 5, -1), hot(2, 100, 6, -1), cold(3, 100, 5, 1)}, nil, nil},
		"displaces the least rising":  {[]File{hot(1, 100, 4, 1), hot(2, 100, 20, -1), cold(3, 100, 7.5, 1)}, []ID{3}, []ID{1}},
		"not w above the rising":      {[]File{hot(1, 100, 4, 1), hot(2, 100, 5, 1), cold(3, 100, 7, 1)}, nil, nil},
		"drops below w":               {[]File{hot(1, 100, 2.9, 1), hot(2, 100, 3, -1)}, nil, []ID{1}},
		"too full of falling":         {[]File{hot(1, 100, 4, 1), hot(2, 100, 5, -1), hot(3, 100, 6, -1)}, nil, []ID{2}},
		"too full of rising":          {[]File{hot(1, 100, 4, 1), hot(2, 100, 5, 1), hot(3, 100, 6, 1), hot(4, 100, 9, -1)}, nil, []ID{1, 4}},
	})
}

func TestOffKeepsOnlyPinnedFiles(t *testing.T) {
	checkPlans(t, Planner{Policy: Off}, plenty, map[string]planCase{
		"off": {[]File{hot(1, 10, 9, 1), cold(2, 10, 9, 1), pinned(hot(3, 10, 0, 0))}, nil, []ID{1}},
	})
}

func TestCopiesNeedRoom(t *testing.T) {
	share := Planner{Policy: Share, Share: 1}
	checkPlans(t, share, 150, map[string]planCase{
		"pinned first":       {[]File{cold(1, 100, 9, 0), pinned(cold(2, 100, 0, 0))}, []ID{2}, nil},
		"cooling makes room": {[]File{cold(1, 200, 9, 0), hot(2, 50, 0, 0)}, []ID{1}, []ID{2}},
	})
	checkPlans(t, share, -1, map[string]planCase{"nearly full": {[]File{cold(1, 10, 9, 0), hot(2, 50, 0, 0)}, nil, []ID{2}}})
	files := []File{pinned(hot(1, 100, 0, 0)), hot(2, 100, 9, 0), hot(3, 100, 2, 0), cold(4, 100, 0, 0)}
	for room, want := range map[int64][]ID{0: nil, -100: {3}, -101: {2, 3}, -999: {1, 2, 3}} {
		if got := ids(GiveWay(files, room)); !slices.Equal(got, want) {
			t.Errorf("with room %d, %v give way, want %v", room, got, want)
		}
	}
}

func TestMovesAreBounded(t *testing.T) {
	for size, want := range map[int64]int{1: MaxMoves, MaxMoveBytes / 3: 3, 2 * MaxMoveBytes: 1} {
		var rising, fading []File
		for id := range ID(MaxMoves + 5) {
			rising, fading = append(rising, cold(id, size, 9, 1)), append(fading, hot(id, size, 0, 0))
		}
		p, space := Planner{Policy: Share, Share: 1}, Space{Stored: plenty, Room: plenty}
		up, down := p.Plan(rising, space), p.Plan(append(fading, cold(1<<20, 1, 9, 1)), space)
		if len(up.Heat) != want || len(down.Cool) != want || len(down.Heat) != 0 {
			t.Errorf("of files of %d bytes, %d heat and %d cool, want %d; %d jump the queue", size, len(up.Heat), len(down.Cool), want, len(down.Heat))
		}
	}
}

func TestFilesNearTheLineDoNotFlap(t *testing.T) {
	// Ten files are used about alike. Half fit the share, and their volume hovers about w.
	for _, p := range []Planner{{Policy: Share, Share: 0.5}, {Policy: Volume, Threshold: 2000, TableSize: 5}} {
		c, rng, isHot, moves := newClocked(100), rand.New(rand.NewPCG(1, 2)), map[ID]bool{}, map[ID]int{}
		const slices = 100
		for range slices {
			for id := range ID(10) {
				c.use(id, 17+rng.IntN(7))
			}
			c.pass(time.Hour)
			var files []File
			for id := range ID(10) {
				files = append(files, File{ID: id, Size: 100, Reading: c.Read(id), Hot: isHot[id]})
			}
			m := p.Plan(files, Space{Stored: 1000, Room: plenty})
			for _, f := range append(m.Heat, m.Cool...) {
				isHot[f.ID] = !f.Hot
				moves[f.ID]++
			}
		}
		// A share is kept for good. A volume may cross w and back once in each probation.
		most := map[Policy]int{Share: 1, Volume: 2 * slices / probation}[p.Policy]
		for id, n := range moves {
			if n > most {
				t.Errorf("%v: file %d moved %d times", p.Policy, id, n)
			}
		}
		if len(moves) < 5 {
			t.Errorf("%v: only %d files were ever hot", p.Policy, len(moves))
		}
	}
}
