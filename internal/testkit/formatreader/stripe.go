package formatreader

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/zeebo/xxh3"
)

const (
	page         = 4096
	trailer      = 16
	blockPayload = 65536 - trailer
)

// StripeID is a stripe's number.
type StripeID uint64

// Stripe is the value of a key s.
type Stripe struct {
	ID          StripeID
	Tier, Code  string
	Length      int64
	Data, Local int
	Disks       []DiskID
	// Sets belongs to a home shard, and Members to a parity set, whose Disks are 0 in their places.
	Sets, Members []StripeID

	salt uint64
}

var (
	tiers = []string{"cold", "key", "delta", "hot"}
	codes = []string{1: "rs", "lrc", "star", "tip", "copies"}
)

// StripeIDs lists all stripes.
func (p *Pool) StripeIDs() (ids []StripeID) {
	for _, k := range p.Keys('s') {
		ids = append(ids, StripeID(keyNumber(k, 0)))
	}
	return ids
}

// Stripe looks one up.
func (p *Pool) Stripe(id StripeID) (Stripe, error) {
	r := p.value(key('s', uint64(id)))
	s := Stripe{ID: id, Tier: tiers[r.upTo(3)]}
	r.skip("fnnf")
	s.Length = r.size()
	s.Disks = make([]DiskID, r.count())
	if len(s.Disks) == 0 {
		p.readSet(&s, r)
	} else {
		s.salt = r.number()
		s.Code, s.Data, s.Local = codes[r.upTo(5)], int(r.upTo(int64(len(s.Disks)))), int(r.upTo(int64(len(s.Disks))))
		for i := range s.Disks {
			s.Disks[i] = DiskID(r.number())
		}
	}
	if r.more() && s.Members == nil {
		p.readSets(&s, r)
	}
	if s.Code == "" || s.Data == 0 {
		r.fail()
	}
	if err := r.end(); err != nil {
		return s, fmt.Errorf("stripe %d: %w", id, err)
	}
	return s, nil
}

// String gives the tier, the code, and the data, local and other shards, such as "key lrc 4+2+2".
func (s Stripe) String() string {
	if s.Sets != nil {
		return s.Tier + " at home"
	}
	shape := fmt.Sprintf("%s %s %d", s.Tier, s.Code, s.Data)
	if s.Local > 0 {
		shape += fmt.Sprintf("+%d", s.Local)
	}
	return shape + fmt.Sprintf("+%d", len(s.Disks)-s.Data-s.Local)
}

func roundUp(n, step int64) int64 { return (n + step - 1) / step * step }

func (s Stripe) shardLength() int64 {
	return roundUp(roundUp(s.Length, int64(s.Data))/int64(s.Data), int64(s.rows()))
}

// stripeBytes reads all of a stripe's shards, checks their parity, and returns the stripe's bytes.
func (p *Pool) stripeBytes(id StripeID) ([]byte, error) {
	if b, ok := p.stripes[id]; ok {
		return b, nil
	}
	s, err := p.Stripe(id)
	if err != nil {
		return nil, err
	}
	if err := p.checkSets(s); err != nil {
		return nil, err
	}
	shards := make([][]byte, len(s.Disks))
	for i := range shards {
		read := p.shard
		if i < len(s.Members) {
			read = p.memberBytes
		}
		if shards[i], err = read(s, i); err != nil {
			return nil, fmt.Errorf("shard %d of stripe %d (%v): %w", i, id, s, err)
		}
	}
	for off := int64(0); off < s.shardLength(); off += blockPayload {
		var blocks [][]byte
		for _, shard := range shards {
			blocks = append(blocks, shard[off:min(off+blockPayload, s.shardLength())])
		}
		if !s.parityHolds(blocks) {
			return nil, fmt.Errorf("stripe %d (%v) has wrong parity in the blocks from %d", id, s, off)
		}
	}
	b := slices.Concat(shards[:s.Data]...)
	if !zeros(b[s.Length:]) {
		return nil, fmt.Errorf("stripe %d (%v) is not padded with zeros", id, s)
	}
	p.stripes[id] = b[:s.Length]
	return b[:s.Length], nil
}

func zeros(b []byte) bool { return len(bytes.TrimLeft(b, "\x00")) == 0 }

func (p *Pool) shard(s Stripe, index int) (shard []byte, err error) {
	dir, ok := p.Disks[s.Disks[index]]
	if !ok {
		return nil, errors.New("its disk is missing")
	}
	file, err := os.ReadFile(filepath.Join(dir, fmt.Sprintf("shards/%06x/%09x-%016x-%02d", s.ID>>12, s.ID, s.salt, index)))
	if err != nil {
		return nil, err
	}
	r, tag := record{rest: file}, s.salt+uint64(index)<<32
	header := r.block(int64(len(s.header(index, len(s.Disks)-s.Data))), tag)
	if !s.headerHolds(header, index) {
		return nil, fmt.Errorf("its header is %q, not %q", header, s.header(index, len(s.Disks)-s.Data))
	}
	for left := s.shardLength(); left > 0 && !r.bad; left -= blockPayload {
		tag++
		shard = append(shard, r.block(min(left, blockPayload), tag)...)
	}
	if r.end() != nil {
		return nil, fmt.Errorf("it is damaged after %d bytes", len(shard))
	}
	return shard, nil
}

func (s Stripe) header(index, parity int) []byte {
	b := []byte("apprfs shard\n")
	for _, n := range []uint64{
		uint64(s.ID), s.salt, uint64(index), uint64(s.Length),
		uint64(slices.Index(codes, s.Code)), uint64(s.Data), uint64(parity), uint64(s.Local),
	} {
		b = binary.AppendUvarint(b, n)
	}
	return b
}

// headerHolds allows for an rs stripe that has gained or lost parity shards since this one was written.
func (s Stripe) headerHolds(header []byte, index int) bool {
	const mostParity = 32
	for parity := max(0, index-s.Data+1); parity <= mostParity && s.Code == "rs"; parity++ {
		if bytes.Equal(header, s.header(index, parity)) {
			return true
		}
	}
	return bytes.Equal(header, s.header(index, len(s.Disks)-s.Data))
}

// block takes a shard file's next block, which holds n bytes, and returns those.
func (r *record) block(n int64, tag uint64) []byte {
	b := r.take(int(roundUp(n+trailer, page)))
	end := len(b) - trailer
	if b == nil || !zeros(b[n:end]) || binary.LittleEndian.Uint64(b[end:]) != tag || binary.LittleEndian.Uint64(b[end+8:]) != xxh3.Hash(b[:end+8]) {
		r.fail()
		return nil
	}
	return b[:n]
}
