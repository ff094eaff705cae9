package coder

import "github.com/klauspost/reedsolomon"

// The field is GF(256) modulo x^8 + x^4 + x^3 + x^2 + 1, as in reedsolomon.
var powers, logs = fieldTables()

func fieldTables() (powers [510]byte, logs [256]byte) {
	x := 1
	for i := range 255 {
		powers[i], powers[i+255], logs[x] = byte(x), byte(x), byte(i)
		x <<= 1
		if x > 255 {
			x ^= 0x11d
		}
	}
	return powers, logs
}

func mul(a, b byte) byte {
	if a == 0 || b == 0 {
		return 0
	}
	return powers[int(logs[a])+int(logs[b])]
}

// addScaled adds c times src to dst.
func addScaled(dst, src []byte, c byte) {
	for i, v := range src {
		dst[i] ^= mul(c, v)
	}
}

// span is the space that the rows of some shards span, in echelon form.
type span struct {
	width int
	basis []combination
}

// combination is a row, and the weight of each shard in the sum that makes it.
type combination struct {
	row     [maxShards]byte
	weights [maxShards]byte
	pivot   int
}

// reduce takes from row all that the span holds of it. The pivot is the first
// column left, or -1 if the weights make the whole row.
func (s *span) reduce(row []byte) combination {
	c := combination{pivot: -1}
	copy(c.row[:], row)
	for i := range s.basis {
		b := &s.basis[i]
		if v := c.row[b.pivot]; v != 0 {
			scale := mul(v, reedsolomon.Inv(b.row[b.pivot]))
			addScaled(c.row[:], b.row[:s.width], scale)
			addScaled(c.weights[:], b.weights[:], scale)
		}
	}
	for i, v := range c.row[:s.width] {
		if v != 0 {
			c.pivot = i
			break
		}
	}
	return c
}

// add widens the span by a shard's row, unless it holds that row already.
func (s *span) add(shard int, row []byte) {
	if c := s.reduce(row); c.pivot >= 0 {
		c.weights[shard] = 1
		s.basis = append(s.basis, c)
	}
}
