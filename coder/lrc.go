package coder

import "github.com/klauspost/reedsolomon"

// searchLimit bounds the patterns that one step of lrc.margin tries.
const searchLimit = 5000

// lrc is a pyramid code: Reed-Solomon whose XOR parity is split into one for
// each group of neighbouring data shards.
type lrc struct {
	*matrixCode
	spec    Spec
	margins cache[Set, int]
}

func newLRC(s Spec) *lrc { return &lrc{matrixCode: newMatrixCode(s), spec: s} }

func (l *lrc) sources(have, want Set) (Set, bool) {
	// Shard order puts local parities before global ones, which keeps a repair inside its group.
	_, local, ok := l.express(have, 0, want&^have)
	if !ok {
		return 0, false
	}
	// Wanted shards are read anyway, so building on them may be cheaper still.
	_, reusing, _ := l.express(have&want, have, want&^have)
	local = local | have&want
	reusing = reusing | have&want
	if reusing.Len() < local.Len() {
		return reusing, true
	}
	return local, true
}

// margin is exact for the stripes that a Scheme spreads; for much wider ones it is a lower bound.
func (l *lrc) margin(have Set) int {
	if margin, ok := l.margins.get(have); ok {
		return margin
	}
	margin := -1
	if l.whole(have) {
		margin = max(0, l.spec.Tolerance()-(l.spec.Shards()-have.Len()))
		for binomial(have.Len(), margin+1) <= searchLimit && l.survivesAny(have, margin+1) {
			margin++
		}
	}
	l.margins.put(have, margin)
	return margin
}

func (l *lrc) survivesAny(have Set, losses int) bool {
	for lost := range have.subsets(losses) {
		if !l.whole(have &^ lost) {
			return false
		}
	}
	return true
}

// whole reports whether have determines all the data: whether the parities at
// hand have full rank over the lost data shards.
func (l *lrc) whole(have Set) bool {
	lost, parities := All(l.data)&^have, have&^All(l.data)
	n := lost.Len()
	if parities.Len() < n {
		return false
	}
	// n is at most the lesser of Data and Parity. Row c has its first weight in column c, or is unset.
	var echelon [maxShards / 2][maxShards / 2]byte
	rank := 0
	for p := range parities.each() {
		row := make([]byte, 0, maxShards/2)
		for j := range lost.each() {
			row = append(row, l.rows[p][j])
		}
		for c := range row {
			if row[c] == 0 {
				continue
			}
			if echelon[c][c] == 0 {
				copy(echelon[c][:], row)
				rank++
				break
			}
			addScaled(row, echelon[c][:n], mul(row[c], reedsolomon.Inv(echelon[c][c])))
		}
	}
	return rank == n
}
