package placement

import "testing"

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
