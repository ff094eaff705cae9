package heat

import (
	"math/rand/v2"
	"sort"
)

const (
	traceSlices = 13
	usesPerFile = 5 // in a slice, on average
)

// trace lists the files that are used in each slice, by their index.
type trace [][]int

// draw makes a trace from a choice of ranks, which are dealt out to the files at random.
func draw(rank func(rng *rand.Rand, slice int) int) trace {
	rng := rand.New(rand.NewPCG(2019, 2016))
	t, file := make(trace, traceSlices), rng.Perm(files)
	for slice := range t {
		for range usesPerFile * files {
			t[slice] = append(t[slice], file[rank(rng, slice)%files])
		}
	}
	return t
}

// zipf has an exponent of 1, which rand.Zipf does not allow.
func zipf() trace {
	sums, sum := make([]float64, files), 0.0
	for i := range sums {
		sum += 1 / float64(i+1)
		sums[i] = sum
	}
	return draw(func(rng *rand.Rand, _ int) int { return sort.SearchFloat64s(sums, rng.Float64()*sum) })
}

// shifting gives 80% of the uses to 20% of the files, and replaces a twentieth of those in every slice.
func shifting() trace {
	favourites := files / 5
	return draw(func(rng *rand.Rand, slice int) int {
		first := slice * favourites / 20
		if rng.IntN(5) > 0 {
			return first + rng.IntN(favourites)
		}
		return first + favourites + rng.IntN(files-favourites)
	})
}
