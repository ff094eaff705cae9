package digest

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func TestSumDependsOnTheBytesAloneAndOnAllOfThem(t *testing.T) {
	rng, h := rand.New(rand.NewPCG(1, 2)), New(7)
	whole := func(data []byte) Sum {
		h.Reset()
		h.Add(0, data)
		return h.Sum(int64(len(data)))
	}
	for range 300 {
		data := make([]byte, 1+rng.IntN(6*blockSize))
		h.Reset()
		for at := 0; at < len(data); {
			piece := data[at:min(len(data), at+1+rng.IntN(2*blockSize))]
			if isHole := rng.IntN(2) == 0; !isHole {
				copy(piece, bytes.Repeat([]byte{byte(rng.IntN(3))}, len(piece)))
				h.Add(int64(at), piece)
			}
			at += len(piece)
		}
		sum := h.Sum(int64(len(data)))
		if sum != whole(data) {
			t.Fatal("a file has another sum when it comes in pieces")
		} else if sum == whole(append(bytes.Clone(data), 0)) {
			t.Fatal("a further zero leaves the sum as it was")
		}
		data[rng.IntN(len(data))] ^= 4
		if sum == whole(data) {
			t.Fatal("a flipped bit leaves the sum as it was")
		}
	}
	block := bytes.Repeat([]byte{1}, blockSize)
	if whole(append(zeros[:], block...)) == whole(append(block, zeros[:]...)) {
		t.Error("a block may change places with a hole")
	}
}
