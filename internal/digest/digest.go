// Package digest sums up the content of a file, so that two processes can compare their copies. A hole counts as the
// zeros that it stands for, but costs no time. The package does no I/O.
package digest

import (
	"bytes"
	"encoding/binary"

	"github.com/zeebo/xxh3"
)

const blockSize = 4096

var zeros [blockSize]byte

// Seed keys a sum. It is chosen at random for each comparison, so that nobody can prepare two files with one sum.
type Seed uint64

// Sum stands for a file's size and bytes.
type Sum [16]byte

// Hasher computes a Sum from each block that is not all zeros, and its offset.
type Hasher struct {
	seed Seed
	hash *xxh3.Hasher
	// partial is the block at partialAt, if only some of it has been added.
	partial    [blockSize]byte
	partialAt  int64
	hasPartial bool
}

// New returns a Hasher for any number of files, one after another.
func New(seed Seed) *Hasher { return &Hasher{seed: seed, hash: xxh3.NewSeed(uint64(seed))} }

// Reset starts a file.
func (h *Hasher) Reset() {
	h.hash.ResetSeed(uint64(h.seed))
	h.hasPartial = false
}

// Add takes the bytes at an offset, which is not before the end of the last ones. What lies between is zeros.
func (h *Hasher) Add(off int64, data []byte) {
	for len(data) > 0 {
		within := int(off % blockSize)
		start, n := off-int64(within), min(len(data), blockSize-within)
		if start != h.partialAt {
			h.flush()
		}
		if n == blockSize {
			h.addBlock(start, data[:n])
		} else {
			if !h.hasPartial {
				h.partial = zeros
				h.partialAt = start
				h.hasPartial = true
			}
			copy(h.partial[within:], data[:n])
		}
		off += int64(n)
		data = data[n:]
	}
}

// Sum ends a file of that size.
func (h *Hasher) Sum(size int64) Sum {
	h.flush()
	h.addNumber(size)
	return h.hash.Sum128().Bytes()
}

func (h *Hasher) flush() {
	if h.hasPartial {
		h.addBlock(h.partialAt, h.partial[:])
		h.hasPartial = false
	}
}

func (h *Hasher) addBlock(off int64, block []byte) {
	if !bytes.Equal(block, zeros[:]) {
		h.addNumber(off)
		_, _ = h.hash.Write(block) // it cannot fail
	}
}

func (h *Hasher) addNumber(n int64) {
	var b [8]byte
	binary.LittleEndian.PutUint64(b[:], uint64(n))
	_, _ = h.hash.Write(b[:]) // it cannot fail
}
