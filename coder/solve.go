package coder

import (
	"maps"
	"math/big"
	"math/bits"
	"slices"
)

// step sets a cell to the XOR of others.
type step struct {
	to   cell
	from []cell
}

// solver orders the XORs that give an array code's unknown cells.
//
// It peels: an equation with one unknown left gives that one. When there is no
// such equation, it adds several up so that all unknowns but one cancel. For
// that it keeps each equation's syndrome, the XOR of the cells known from the
// start, in a cell of its own, so that those are read only once.
type solver struct {
	equations []equation // each with its syndrome in place of the known cells
	unsolved  map[cell]bool
	steps     []step
}

func (a *arrayCode) compile(sources, missing Set) (program, error) {
	s := solver{unsolved: map[cell]bool{}}
	stored := func(c cell, in Set) bool { return int(c) < a.cells && in.Has(int(c)/a.rows) }
	for i, e := range a.equations {
		syndrome := step{to: cell(a.cells + a.adjusters + i)}
		var rest equation
		for _, c := range e {
			if stored(c, sources) {
				syndrome.from = append(syndrome.from, c)
			} else {
				rest = append(rest, c)
				s.unsolved[c] = true
			}
		}
		if len(syndrome.from) > 0 {
			s.steps = append(s.steps, syndrome)
			rest = append(rest, syndrome.to)
		}
		s.equations = append(s.equations, rest)
	}
	for len(s.unsolved) > 0 {
		if !s.peel() && !s.eliminate() {
			return nil, ErrTooFewShards
		}
	}
	wanted := func(c cell) bool { return stored(c, missing) }
	return newSchedule(a.rows, inline(prune(s.steps, wanted), wanted), sources|missing), nil
}

// peel solves each equation that has one unknown, and reports whether there was any.
func (s *solver) peel() (progress bool) {
	for _, e := range s.equations {
		if s.solve(e) {
			progress = true
		}
	}
	return progress
}

func (s *solver) solve(e equation) bool {
	only := -1
	for i, c := range e {
		if s.unsolved[c] {
			if only >= 0 {
				return false
			}
			only = i
		}
	}
	if only < 0 {
		return false
	}
	s.steps = append(s.steps, step{e[only], slices.Concat(e[:only], e[only+1:])})
	delete(s.unsolved, e[only])
	return true
}

// eliminate isolates every unknown by Gauss-Jordan elimination, and solves the
// one with the shortest sum.
func (s *solver) eliminate() bool {
	sums := make([]*big.Int, len(s.equations)) // bit c is cell c
	for i, e := range s.equations {
		sums[i] = new(big.Int)
		for _, c := range e {
			sums[i].SetBit(sums[i], int(c), 1)
		}
	}
	rank := 0
	for _, c := range slices.Sorted(maps.Keys(s.unsolved)) {
		pivot := slices.IndexFunc(sums[rank:], func(sum *big.Int) bool { return sum.Bit(int(c)) == 1 })
		if pivot < 0 {
			return false
		}
		sums[rank], sums[rank+pivot] = sums[rank+pivot], sums[rank]
		for i, sum := range sums {
			if i != rank && sum.Bit(int(c)) == 1 {
				sum.Xor(sum, sums[rank])
			}
		}
		rank++
	}
	shortest := slices.MinFunc(sums[:rank], func(a, b *big.Int) int { return ones(a) - ones(b) })
	var e equation
	for c := range shortest.BitLen() {
		if shortest.Bit(c) == 1 {
			e = append(e, cell(c))
		}
	}
	return s.solve(e)
}

func ones(n *big.Int) (count int) {
	for _, word := range n.Bits() {
		count += bits.OnesCount(uint(word))
	}
	return count
}

// prune drops the steps that lead to no wanted cell.
func prune(steps []step, wanted func(cell) bool) (kept []step) {
	needed := map[cell]bool{}
	for _, s := range slices.Backward(steps) {
		if wanted(s.to) || needed[s.to] {
			kept = append(kept, s)
			for _, c := range s.from {
				needed[c] = true
			}
		}
	}
	slices.Reverse(kept)
	return kept
}

// inline merges a step into the only one that reads it, and a mere copy into
// all that do, which saves a pass over memory each time.
func inline(steps []step, wanted func(cell) bool) (kept []step) {
	readers := map[cell]int{}
	for _, s := range steps {
		for _, c := range s.from {
			readers[c]++
		}
	}
	merged := map[cell][]cell{}
	for _, s := range steps {
		var from []cell
		for _, c := range s.from {
			if terms, ok := merged[c]; ok {
				from = append(from, terms...)
			} else {
				from = append(from, c)
			}
		}
		if !wanted(s.to) && (readers[s.to] == 1 || len(from) == 1) {
			merged[s.to] = from
		} else {
			kept = append(kept, step{s.to, from})
		}
	}
	return kept
}
