package stripe

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/wire"
)

// A shard's file is a header page and then blocks. Each, the header too, ends in a trailer:
//
//	+---------+-----------------+---------+--------------+
//	| payload | zeros, if short | tag (8) | checksum (8) |
//	+---------+-----------------+---------+--------------+
//
// The tag binds the block to its shard and offset. Only the last block is short, and still whole pages.
const (
	blockSize   = 64 << 10
	trailerSize = 16
	// Payload is a block's share of a shard. The rows of every array code divide it.
	Payload    = blockSize - trailerSize
	headerSize = disks.Alignment
	headerText = "apprfs shard\n"
	// headerBlock stands for the header where blocks are numbered.
	headerBlock = -1

	// FullShard is the bytes of a stripe that one shard is meant to hold: 4 MiB of blocks.
	FullShard = 64 * Payload
)

// geometry is the arithmetic of one stripe: shard i holds bytes [i*shardLen, (i+1)*shardLen), padded with zeros.
type geometry struct {
	code     coder.Code
	shardLen int64
}

// geometry must only be called on a placed record, whose code has been validated.
func (r Record) geometry() geometry { return newGeometry(r.Code, r.Length) }

func newGeometry(spec coder.Spec, length int64) geometry {
	code, err := coder.New(spec)
	if err != nil {
		panic(err)
	}
	unit := int64(code.Unit())
	return geometry{code, ceilDiv(length, int64(spec.Data)*unit) * unit}
}

func ceilDiv(a, b int64) int64 { return (a + b - 1) / b }

func (g geometry) blocks() int { return int(ceilDiv(g.shardLen, Payload)) }

func (g geometry) payload(block int) int { return int(min(Payload, g.shardLen-int64(block)*Payload)) }

// size returns the bytes on disk of blocks [from, to).
func (g geometry) size(from, to int) int {
	last := ceilDiv(int64(g.payload(to-1)+trailerSize), disks.Alignment) * disks.Alignment
	return (to-1-from)*blockSize + int(last)
}

func (g geometry) fileSize() int64 { return int64(headerSize + g.size(0, g.blocks())) }

// locate finds the byte at off.
func (g geometry) locate(off int64) (shard, block, within int) {
	return int(off / g.shardLen), int(off % g.shardLen / Payload), int(off % g.shardLen % Payload)
}

func blockOffset(block int) int64 { return headerSize + int64(block)*blockSize }

func (s Shard) tag(block int) uint64 { return uint64(s.Salt) + uint64(s.Index)<<32 + uint64(block+1) }

// seal finishes a block whose first n bytes are payload.
func (s Shard) seal(b []byte, block, n int) {
	clear(b[n : len(b)-trailerSize])
	binary.LittleEndian.PutUint64(b[len(b)-trailerSize:], s.tag(block))
	binary.LittleEndian.PutUint64(b[len(b)-8:], xxh3.Hash(b[:len(b)-8]))
}

func (s Shard) sound(b []byte, block int) bool {
	return binary.LittleEndian.Uint64(b[len(b)-trailerSize:]) == s.tag(block) &&
		binary.LittleEndian.Uint64(b[len(b)-8:]) == xxh3.Hash(b[:len(b)-8])
}

// writeHeader describes shard i for someone who has only the file. The daemon goes by the journal.
func (r Record) writeHeader(page []byte, i int) {
	r, i = r.Owner(i)
	b := wire.Uint(wire.Uint(wire.Uint(append(page[:0], headerText...), r.ID), r.Salt), i)
	b = wire.Uint(wire.Uint(b, r.Length), r.Code.Kind)
	b = wire.Uint(wire.Uint(wire.Uint(b, r.Code.Data), r.Code.Parity), r.Code.Local)
	r.Shard(i).seal(page, headerBlock, len(b))
}
