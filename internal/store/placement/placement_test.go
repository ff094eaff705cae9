package placement

import (
	"slices"
	"testing"

	"github.com/apprfs/apprfs/disks"
)

func TestABusyDiskIsAvoidedUnlessItsDomainIsNeeded(t *testing.T) {
	for domains, want := range map[string]int{"abcde": 4, "aaaaa": 4, "aabbb": 4, "aabbc": 5} {
		var all []Candidate
		for _, domain := range domains {
			all = append(all, Candidate{Domain: string(domain)})
		}
		if all[4].Load = 0.9; len(Unsaturated(all)) != want {
			t.Errorf("of %s with the last busy, %d are used, want %d", domains, len(Unsaturated(all)), want)
		}
	}
}

func TestOnlyAClearlyBusierDiskLosesItsTurnAtData(t *testing.T) {
	for _, c := range []struct {
		loads []float64
		want  string
	}{
		{[]float64{0.5, 0, 0.3, 0}, "bdca"},
		{[]float64{1, 0.3, 0.4, 0.3}, "bcda"},
		{[]float64{0.26, 0.24, 0.26, 0.24}, "abcd"},
		{[]float64{0.95, 0.5, 0.8, 0.6}, "abcd"},
	} {
		var all []Candidate
		for i, load := range c.loads {
			all = append(all, Candidate{Load: load, Domain: string(rune('a' + i))})
		}
		got := ""
		for _, chosen := range Choose(all, len(all), 0) {
			got += chosen.Domain
		}
		if got != c.want {
			t.Errorf("at loads of %v the order is %s, want %s", c.loads, got, c.want)
		}
	}
}

func TestABusyDiskIsPassedOverOnlyWhileThatStrandsNoRoom(t *testing.T) {
	const count, width, size = 14, 11, 1000
	all := make([]Candidate, count)
	for i := range all {
		all[i] = Candidate{Disk: &disks.Disk{ID: disks.ID(i)}, Usage: disks.Usage{Total: size, Free: size}}
	}
	busy := &all[3]
	busy.Load = 0.9
	stripes := 0
	for ; ; stripes++ {
		open := slices.DeleteFunc(slices.Clone(all), func(c Candidate) bool { return c.Free == 0 })
		if len(open) < width {
			break
		}
		for _, c := range Choose(open, width, uint64(stripes)) {
			all[c.Disk.ID].Free--
		}
		if stripes == size/5 && busy.Free < size {
			t.Fatal("the busy disk is used while the others have plenty of room")
		}
	}
	if most := count * size / width; stripes < most-2 {
		t.Errorf("%d stripes fit of %d, and the busy disk has %d left", stripes, most, busy.Free)
	}
}
