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
