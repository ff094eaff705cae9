// Package wire reads and writes the varints and byte strings that every stored record is made of. It does no I/O.
package wire

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed means that a record is cut short, too long, or holds a value out of range.
var ErrMalformed = errors.New("malformed record")

// Integer is any type that is stored as a varint.
type Integer interface {
	~int | ~int32 | ~int64 | ~uint8 | ~uint16 | ~uint32 | ~uint64
}

// Uint appends v, which must not be negative, as an unsigned varint.
func Uint[T Integer](b []byte, v T) []byte { return binary.AppendUvarint(b, uint64(v)) }

// Int appends v as a zigzag varint.
func Int(b []byte, v int64) []byte { return binary.AppendVarint(b, v) }

// Bool appends one byte, 0 or 1.
func Bool(b []byte, v bool) []byte {
	if v {
		return append(b, 1)
	}
	return append(b, 0)
}

// Bytes appends v after its length.
func Bytes[T ~string | ~[]byte](b []byte, v T) []byte { return append(Uint(b, len(v)), v...) }

// Reader takes values off a record. After a failure it gives zeros, so callers check once, with End.
type Reader struct {
	rest []byte
	bad  bool
}

// NewReader reads b without copying it.
func NewReader(b []byte) *Reader { return &Reader{rest: b} }

// Fail marks the record as malformed.
func (r *Reader) Fail() { r.rest, r.bad = nil, true }

// More reports whether bytes are left.
func (r *Reader) More() bool { return len(r.rest) > 0 }

// End returns ErrMalformed unless every read succeeded and nothing is left over.
func (r *Reader) End() error {
	if r.bad || r.More() {
		return ErrMalformed
	}
	return nil
}

// Read takes an unsigned varint that must fit T.
func Read[T Integer](r *Reader) T {
	v, n := binary.Uvarint(r.rest)
	if n <= 0 || T(v) < 0 || uint64(T(v)) != v {
		r.Fail()
		return 0
	}
	r.rest = r.rest[n:]
	return T(v)
}

// Int takes a zigzag varint.
func (r *Reader) Int() int64 {
	v, n := binary.Varint(r.rest)
	if n <= 0 {
		r.Fail()
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

// Bool takes one byte, 0 or 1.
func (r *Reader) Bool() bool {
	v := Read[uint8](r)
	if v > 1 {
		r.Fail()
	}
	return v == 1
}

// Count takes the length of a list whose items fill at least a byte each, so it is safe to allocate from.
func (r *Reader) Count() int {
	n := Read[int](r)
	if n > len(r.rest) {
		r.Fail()
		return 0
	}
	return n
}

// Bytes takes a byte string. The result shares the record's memory.
func (r *Reader) Bytes() []byte {
	n := r.Count()
	v := r.rest[:n:n]
	r.rest = r.rest[n:]
	return v
}
