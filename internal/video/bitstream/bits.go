package bitstream

import (
	"bytes"
	"math/bits"
)

// reader takes bits off a header. After a failure it gives zeros, so callers check bad once.
type reader struct {
	data    []byte
	escaped bool // data holds emulation prevention bytes
	used    int  // bytes of data taken
	pos     int  // bits given
	zeros   int
	current byte
	bad     bool
}

func nalReader(nal []byte) *reader { return &reader{data: nal, escaped: true} }

func (r *reader) bit() int {
	if r.pos%8 == 0 {
		if r.escaped && r.zeros >= 2 && r.used < len(r.data) && r.data[r.used] == 3 {
			r.used++
			r.zeros = 0
		}
		if r.used >= len(r.data) {
			r.bad = true
			return 0
		}
		r.current = r.data[r.used]
		r.used++
		r.zeros++
		if r.current != 0 {
			r.zeros = 0
		}
	}
	v := r.current >> (7 - r.pos%8) & 1
	r.pos++
	return int(v)
}

func (r *reader) flag() bool { return r.bit() == 1 }

func (r *reader) wide(n int) (v int64) {
	for range n {
		v = v<<1 | int64(r.bit())
	}
	return v
}

func (r *reader) bits(n int) int { return int(r.wide(n)) }

func (r *reader) skip(n int) { r.wide(n) }

// skipIf reads a flag and, if it is set, skips the n bits that it announces.
func (r *reader) skipIf(n int) {
	if r.flag() {
		r.skip(n)
	}
}

func (r *reader) golomb() int64 {
	n := 0
	for !r.flag() {
		n++
		if n > 32 || r.bad {
			r.bad = true
			return 0
		}
	}
	return 1<<n - 1 + r.wide(n)
}

// skipCodes skips n Exp-Golomb codes, signed or not.
func (r *reader) skipCodes(n int) {
	for range n {
		r.golomb()
	}
}

// ue reads an unsigned Exp-Golomb code that may not exceed limit.
func (r *reader) ue(limit int) int {
	v := r.golomb()
	if v > int64(limit) {
		r.bad = true
		return 0
	}
	return int(v)
}

// se reads a signed Exp-Golomb code whose magnitude may not exceed limit.
func (r *reader) se(limit int) int {
	v := r.ue(2 * limit)
	if v%2 == 0 {
		return -v / 2
	}
	return (v + 1) / 2
}

type writer struct {
	data []byte
	pos  int
}

func (w *writer) bit(v int) {
	if w.pos%8 == 0 {
		w.data = append(w.data, 0)
	}
	w.data[w.pos/8] |= byte(v&1) << (7 - w.pos%8)
	w.pos++
}

func (w *writer) bits(v, n int) {
	for i := n - 1; i >= 0; i-- {
		w.bit(v >> i)
	}
}

// zeroIf writes n zero bits for fields that are present only under a condition.
func (w *writer) zeroIf(present bool, n int) {
	if present {
		w.bits(0, n)
	}
}

func (w *writer) ue(v int) { w.bits(v+1, 2*bits.Len(uint(v+1))-1) }

func (w *writer) se(v int) {
	if v > 0 {
		w.ue(2*v - 1)
	} else {
		w.ue(-2 * v)
	}
}

func (w *writer) align(fill int) {
	for w.pos%8 != 0 {
		w.bit(fill)
	}
}

func (w *writer) copyBits(r *reader, n int) {
	for range n {
		w.bit(r.bit())
	}
}

// escape appends raw with emulation prevention bytes. dst must not end in a zero byte.
func escape(dst, raw []byte) []byte {
	zeros := 0
	for _, c := range raw {
		if zeros >= 2 && c <= 3 {
			dst = append(dst, 3)
			zeros = 0
		}
		dst = append(dst, c)
		zeros++
		if c != 0 {
			zeros = 0
		}
	}
	return dst
}

// ceilLog2 is the width of a field that tells n things apart.
func ceilLog2(n int) int { return bits.Len(uint(max(n, 1) - 1)) }

// StartCode returns the index of the first 00 00 01 at or after from, or -1.
func StartCode(b []byte, from int) int {
	// In coded data a 1 is rarer than a 0, and the search for one byte is vectorised.
	for i := from + 2; i < len(b); i += 3 {
		n := bytes.IndexByte(b[i:], 1)
		if n < 0 {
			break
		}
		i += n
		if b[i-1] == 0 && b[i-2] == 0 {
			return i - 2
		}
	}
	return -1
}
