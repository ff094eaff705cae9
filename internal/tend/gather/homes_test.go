package gather

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
)

func roomyDisks() map[disks.ID]int64 {
	return map[disks.ID]int64{1: 1 << 40, 2: 1 << 40, 3: 1 << 40, 4: 1 << 40, 5: 1 << 40, 6: 1 << 40}
}

func TestHomesAreFilledEvenlyWhateverTheFolders(t *testing.T) {
	for seed := range uint64(50) {
		rng, known := rand.New(rand.NewPCG(seed, 1)), folders{}
		var films []*film
		for i := range 200 {
			dir := meta.Ino(2 + rng.IntN(1+int(seed)))
			known[dir] = &folder{}
			films = append(films, &film{ino: meta.Ino(100 + i), folder: dir, size: 1000 + rng.Int64N(1000)})
		}
		c := newChooser(map[disks.ID]int64{}, roomyDisks(), films)
		if homes := c.choose(films, known); len(homes) != len(films) {
			t.Fatalf("seed %d: %d of %d films have a home", seed, len(homes), len(films))
		}
		if most := slices.Max(slices.Collect(maps.Values(c.load))); most > c.mean*13/10 {
			t.Errorf("seed %d: a disk has %d, and the mean is %d", seed, most, c.mean)
		}
	}
}

func TestAnEpisodeJoinsItsSeriesUnlessThatDiskIsFarAhead(t *testing.T) {
	episode, known := &film{folder: 2, size: 10}, folders{2: {hosts: []host{{home: 3, size: 50}}}}
	for load, joins := range map[int64]bool{110: true, 200: false} {
		loads := map[disks.ID]int64{1: 100, 2: 100, 3: load, 4: 100, 5: 90, 6: 100}
		if home := newChooser(loads, roomyDisks(), []*film{episode}).choose([]*film{episode}, known)[episode]; (home == 3) != joins {
			t.Errorf("with %d on the series' disk, the episode goes to disk %d", load, home)
		}
	}
}

func TestASidecarGoesToTheFilmThatItIsNamedAfter(t *testing.T) {
	f := folder{hosts: []host{{"e1", 1, 100 << 20}, {"e10", 2, 200 << 20}, {"e1.extended", 3, 4 << 20}}}
	for name, want := range map[string]disks.ID{
		"e1.srt": 1, "E1.EN.SRT": 1, "e10.srt": 2, "e1.extended.srt": 3, "e1-thumb.jpg": 1, "poster.jpg": 2, "e1.jpg": 1, "e11.jpg": 0,
	} {
		if h, found := f.hostOf(name, 1000); found != (want != 0) || found && h.home != want {
			t.Errorf("%s goes to disk %d (%v), not %d", name, h.home, found, want)
		}
	}
	if _, found := f.hostOf("e1.extended.jpg", 3<<20); found {
		t.Error("a photo follows a clip that is hardly larger")
	}
}

func TestARoundTakesTheSameShareOfEachDisk(t *testing.T) {
	var members []member
	for i := range 90 {
		members = append(members, member{run: run{from: int64(i), length: 10}, home: disks.ID(min(i/30, 1))})
	}
	first, rest := firstOfEachDisk(members, 300)
	if len(first) != 30 || len(rest) != 60 || first[9].from != 9 || first[10].from != 30 {
		t.Errorf("the round is %v", first)
	}
	if first, _ := firstOfEachDisk(members, 0); len(first) != 2 {
		t.Errorf("with no room the round has %d members", len(first))
	}
}
