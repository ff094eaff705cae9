package formatreader

import (
	"bytes"
	"crypto/subtle"
	"slices"
)

// prime returns the p of a STAR or TIP stripe.
func (s Stripe) prime() int {
	least := s.Data
	if s.Code == "tip" {
		least = max(s.Data+2, 5)
	}
	primes := []int{3, 5, 7, 11, 13, 17, 19, 29, 31, 37}
	i, _ := slices.BinarySearch(primes, least)
	return primes[min(i, len(primes)-1)]
}

func (s Stripe) rows() int {
	if s.Code == "star" || s.Code == "tip" {
		return s.prime() - 1
	}
	return 1
}

// parityHolds checks the blocks that have one number in all of a stripe's shards.
func (s Stripe) parityHolds(blocks [][]byte) bool {
	data, parity := blocks[:s.Data], blocks[s.Data:]
	if s.Code == "tip" && len(parity) == 3 {
		return tipHolds(s.prime(), data, parity)
	}
	for i, got := range parity {
		var want []byte
		switch {
		case s.Code == "copies" && s.Data == 1:
			want = data[0]
		case s.Code == "rs", s.Code == "tip" && len(parity) == 1:
			want = reedSolomon(i, data)
		case s.Code == "lrc" && i < s.Local:
			want = weigh(data, func(j int) byte {
				if j*s.Local/s.Data == i {
					return 1
				}
				return 0
			})
		case s.Code == "lrc":
			want = reedSolomon(i-s.Local+1, data)
		case s.Code == "star" && i < 3:
			want = star(s.prime(), []int{0, -1, 1}[i], data)
		}
		if !bytes.Equal(got, want) {
			return false
		}
	}
	return true
}

// times multiplies in GF(256).
func times(a, b byte) (product byte) {
	for ; b != 0; b >>= 1 {
		product ^= a * (b & 1)
		a = a<<1 ^ 0x1d*(a>>7)
	}
	return product
}

func weigh(data [][]byte, weight func(j int) byte) []byte {
	sum := make([]byte, len(data[0]))
	for j, block := range data {
		var products [256]byte
		w := weight(j)
		for b := range products {
			products[b] = times(byte(b), w)
		}
		for at, b := range block {
			sum[at] ^= products[b]
		}
	}
	return sum
}

func reedSolomon(i int, data [][]byte) []byte {
	return weigh(data, func(j int) (quotient byte) {
		for y := byte(128 + j); times(quotient, byte(i)^y) != y; {
			quotient++
		}
		return quotient
	})
}

// array is the columns of an XOR code. A nil column is zeros, and so is row p - 1.
type array struct {
	p       int
	columns [][]byte
}

// line returns the XOR of the cells C(i + slope × j, j) that count, for j below p.
func (a array) line(i, slope int, counts func(row, column int) bool) []byte {
	sum := make([]byte, len(a.columns[0])/(a.p-1))
	for j := range min(a.p, len(a.columns)) {
		if row := (i + slope*j + a.p) % a.p; row < a.p-1 && a.columns[j] != nil && counts(row, j) {
			subtle.XORBytes(sum, sum, a.cell(row, j))
		}
	}
	return sum
}

func (a array) cell(row, column int) []byte {
	size := len(a.columns[0]) / (a.p - 1)
	if a.columns[column] == nil {
		return make([]byte, size)
	}
	return a.columns[column][row*size:][:size]
}

func star(p, slope int, data [][]byte) (parity []byte) {
	a, all := array{p, data}, func(int, int) bool { return true }
	for i := range p - 1 {
		cell := a.line(i, slope, all)
		subtle.XORBytes(cell, cell, a.line(p-1, slope, all))
		parity = append(parity, cell...)
	}
	return parity
}

func tipHolds(p int, data, parity [][]byte) bool {
	a := array{p, slices.Concat(data, make([][]byte, p-2-len(data)), parity)}
	counts := func(row, column int) bool { return column != row+1 && column != p-1-row }
	for i := range p - 1 {
		for slope, column := range map[int]int{0: p, -1: i + 1, 1: p - 1 - i} {
			if !bytes.Equal(a.cell(i, column), a.line(i, slope, counts)) {
				return false
			}
		}
	}
	return true
}
