// Package placement chooses the disks for a stripe, by their room, load and failure domains. It only measures them.
package placement

import (
	"cmp"
	"math"
	"slices"

	"github.com/apprfs/apprfs/disks"
)

// Candidate is a disk that could take a shard.
type Candidate struct {
	Disk *disks.Disk
	// Usage is this disk's part of its device: disks that share one divide it evenly.
	disks.Usage
	// Inodes is its part of the free inodes.
	Inodes int64
	// Load is the share of its time that the disk is busy, from 0 to 1.
	Load float64
	// Domain is the disk's.
	Domain string
}

// Survey measures the disks.
func Survey(all []*disks.Disk) []Candidate {
	sharing := map[string]int64{}
	for _, d := range all {
		sharing[d.Place().Device]++
	}
	found := make([]Candidate, len(all))
	for i, load := range disks.Loads(all) {
		d := all[i]
		usage, n := d.Usage(), sharing[d.Place().Device]
		found[i] = Candidate{
			Disk: d, Usage: disks.Usage{Total: usage.Total / n, Free: usage.Free / n}, Inodes: d.FreeInodes() / n,
			Load: load, Domain: d.Domain(),
		}
	}
	return found
}

// loadStep ignores small differences in load, so that similar disks take turns.
func (c Candidate) loadStep() float64 { return math.Floor(c.Load*4) / 4 }

// weight is HFBT's W = (2M + C + 3I + S) / 7, less memory and CPU, which one host's disks share.
func (c Candidate) weight() float64 {
	used := 1 - float64(c.Free)/float64(max(c.Total, 1))
	return (3*c.loadStep() + math.Floor(used*100)/100) / 7
}

// weigher returns the weight of a disk among all, for a stripe of n shards. Passing a busy disk by must not leave it
// with room when the others are full. So load counts for nothing in the last quarter of the room, nor ever against a
// disk that has more than an nth of it, and so needs a shard of every further stripe.
func weigher(all []Candidate, n int) func(Candidate) float64 {
	var sum disks.Usage
	for _, c := range all {
		sum.Total += c.Total
		sum.Free += c.Free
	}
	return func(c Candidate) float64 {
		switch {
		case sum.Free < sum.Total/4:
			return -float64(c.Free)
		case c.Free*int64(n) > sum.Free:
			return c.weight() - 1
		}
		return c.weight()
	}
}

// Choose is Deal with the least loaded first: data shards, which are read far more than parity, go there.
func Choose(all []Candidate, n int, turn uint64) []Candidate { return busiestLast(Deal(all, n, turn)) }

// Deal returns n candidates, spread evenly over their domains, and within that those of least weight. Equals take
// turns as turn grows.
func Deal(all []Candidate, n int, turn uint64) []Candidate {
	if len(all) == 0 {
		return nil
	}
	weight := weigher(all, n)
	at := int(turn % uint64(len(all)))
	order := slices.Concat(all[at:], all[:at])
	best := slices.SortedStableFunc(slices.Values(order), func(a, b Candidate) int { return cmp.Compare(weight(a), weight(b)) })
	// Every domain gives its best disk before any gives its second.
	round, given := make(map[*disks.Disk]int, len(best)), map[string]int{}
	for _, c := range best {
		round[c.Disk] = given[c.Domain]
		given[c.Domain]++
	}
	slices.SortStableFunc(best, func(a, b Candidate) int { return cmp.Compare(round[a.Disk], round[b.Disk]) })
	best = best[:min(n, len(all))]
	return slices.DeleteFunc(order, func(c Candidate) bool { return !slices.Contains(best, c) })
}

// busiestLast moves back the candidates that are clearly busier than the least busy. The others keep their order, or
// parity would stay on the same disks and a reader could use only the rest. Our own writes load every disk, but some
// up to twice as much as others for a while.
func busiestLast(all []Candidate) []Candidate {
	least := 1.0
	for _, c := range all {
		least = min(least, c.Load)
	}
	excess := func(c Candidate) float64 { return Candidate{Load: max(0, c.Load-2*least)}.loadStep() }
	slices.SortStableFunc(all, func(a, b Candidate) int { return cmp.Compare(excess(a), excess(b)) })
	return all
}

// Unsaturated leaves out disks with no time to spare, unless half are busy, when the load is likely our own.
func Unsaturated(all []Candidate) []Candidate {
	const saturated, busy = 0.75, 0.6
	count := 0
	for _, c := range all {
		if c.Load >= busy {
			count++
		}
	}
	if 2*count >= len(all) {
		return all
	}
	idle := slices.DeleteFunc(slices.Clone(all), func(c Candidate) bool { return c.Load >= saturated })
	// Speed is no reason to crowd a stripe into fewer domains.
	if left := countDomains(idle); left < len(idle) && left < countDomains(all) {
		return all
	}
	return idle
}

func countDomains(all []Candidate) int {
	seen := map[string]bool{}
	for _, c := range all {
		seen[c.Domain] = true
	}
	return len(seen)
}
