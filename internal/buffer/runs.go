package buffer

import "sort"

// Run is bytes at an offset of a file or a stripe.
type Run struct {
	Off  int64
	Data []byte
}

// End returns the offset after the run.
func (r Run) End() int64 { return r.Off + int64(len(r.Data)) }

// Runs are sorted, and do not overlap.
type Runs []Run

// Bounds returns the indexes between which the runs touch [from, to).
func (rs Runs) Bounds(from, to int64) (i, j int) {
	i = sort.Search(len(rs), func(i int) bool { return rs[i].End() > from })
	return i, i + sort.Search(len(rs)-i, func(j int) bool { return rs[i+j].Off >= to })
}

// Within returns the runs that touch [from, to), whole.
func (rs Runs) Within(from, to int64) Runs {
	i, j := rs.Bounds(from, to)
	return rs[i:j]
}

// Gapless returns the first runs, as far as each begins where the one before ends.
func (rs Runs) Gapless() Runs {
	n := min(1, len(rs))
	for n < len(rs) && rs[n].Off == rs[n-1].End() {
		n++
	}
	return rs[:n]
}

// CopyAt fills p from off, as far as there are bytes, and returns how many. The runs must have no gaps.
func (rs Runs) CopyAt(p []byte, off int64) (n int) {
	for _, r := range rs.Within(off, off+int64(len(p))) {
		n += copy(p[n:], r.Data[off+int64(n)-r.Off:])
	}
	return n
}

// Len returns where the last run ends.
func (rs Runs) Len() int64 {
	if len(rs) == 0 {
		return 0
	}
	return rs[len(rs)-1].End()
}
