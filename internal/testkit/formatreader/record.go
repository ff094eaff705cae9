// Package formatreader reads a pool as docs/format.md describes it, and shares no code with apprfs. The tests use it to hold
// that page and the product to each other, so it is strict: whatever the page does not explain is an error.
//
// It keeps a whole pool in memory and needs every disk. To get files out of a real pool, use apprfs extract.
package formatreader

import (
	"encoding/binary"
	"errors"
	"fmt"
)

var errRecord = errors.New("the record is cut short, or a field is out of range")

// record yields the fields of a stored value. After the first bad one, all are zero.
type record struct {
	rest []byte
	bad  bool
}

func (r *record) fail() { r.rest, r.bad = nil, true }

func (r *record) more() bool { return len(r.rest) > 0 }

// end reports a bad field, or bytes that no field explains.
func (r *record) end() error {
	if r.bad {
		return errRecord
	}
	if r.more() {
		return fmt.Errorf("%d bytes follow the record's last field", len(r.rest))
	}
	return nil
}

func (r *record) number() uint64 {
	v, n := binary.Uvarint(r.rest)
	if n <= 0 {
		r.fail()
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

// upTo is a number with a limit.
func (r *record) upTo(most int64) int64 {
	v := r.number()
	if v > uint64(most) {
		r.fail()
		return 0
	}
	return int64(v)
}

// size is a length or an offset. Its limit is that of a file, and keeps sums of a few from overflowing.
func (r *record) size() int64 { return r.upTo(1 << 60) }

// count is the length of a list, each of whose items takes a byte at least.
func (r *record) count() int { return int(r.upTo(int64(max(len(r.rest)-1, 0)))) }

func (r *record) signed() int64 {
	v := r.number()
	return int64(v>>1) ^ -int64(v&1)
}

func (r *record) take(n int) []byte {
	if n > len(r.rest) {
		r.fail()
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

func (r *record) flag() bool {
	b := r.take(1)
	if b == nil || b[0] > 1 {
		r.fail()
		return false
	}
	return b[0] == 1
}

func (r *record) bytes() []byte { return r.take(r.count()) }

// skip passes over fields, named by letters: n number, s signed, f flag and b bytes.
func (r *record) skip(fields string) {
	for _, field := range fields {
		switch field {
		case 'n', 's':
			r.number()
		case 'f':
			r.flag()
		case 'b':
			r.bytes()
		}
	}
}
