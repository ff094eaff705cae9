// Package stripe stores immutable runs of bytes as checksummed shards on distinct disks, and reads them back
// through missing disks and bad blocks.
//
// Files refer to a stripe by its ID and an offset into its bytes, so its shards can be rebuilt, moved or coded
// anew without touching any file. The package knows no files, and touches only the shards on the disks.
package stripe

import (
	"fmt"
	"slices"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/wire"
)

// Dir is the directory of each disk that holds its shards.
const Dir = "shards"

// MaxLength bounds a stripe's bytes.
const MaxLength = 64 << 20

// ID names a stripe's bytes, however they are coded.
type ID uint64

// Salt tells the codings of a stripe apart, and also a stripe from one that a crash left under the same ID.
type Salt uint64

// Record says how a stripe is coded and where its shards are.
type Record struct {
	ID     ID
	Length int64
	Salt   Salt
	Code   coder.Spec
	Disks  []disks.ID // by shard; empty while the stripe is still being written
	// Members are a parity set's data shards, and Set is the one that a home shard joined last; see set.go.
	Members []Member
	Set     *Record
	// kept is how many of the first shards Delete must leave; see Beyond.
	kept int
}

// Placed reports whether the shards have been written.
func (r Record) Placed() bool { return len(r.Disks) > 0 }

// Equal reports whether both name the same shards on the same disks.
func (r Record) Equal(o Record) bool {
	return r.ID == o.ID && r.Salt == o.Salt && slices.Equal(r.Disks, o.Disks)
}

// Append encodes all but the ID.
func (r Record) Append(b []byte) []byte {
	b = wire.Uint(wire.Uint(b, r.Length), len(r.Disks))
	if !r.Placed() {
		return b
	}
	b = wire.Uint(wire.Uint(wire.Uint(wire.Uint(b, r.Salt), r.Code.Kind), r.Code.Data), r.Code.Local)
	for _, d := range r.Disks {
		b = wire.Uint(b, d)
	}
	return b
}

// ReadRecord is the reverse of Append.
func ReadRecord(id ID, in *wire.Reader) Record {
	r := Record{ID: id, Length: wire.Read[int64](in)}
	if r.Length < 1 || r.Length > MaxLength {
		in.Fail()
	}
	if n := in.Count(); n > 0 {
		r.Salt = wire.Read[Salt](in)
		r.Code = coder.Spec{Kind: wire.Read[coder.Kind](in), Data: wire.Read[int](in), Local: wire.Read[int](in)}
		r.Code.Parity = n - r.Code.Data
		r.Disks = make([]disks.ID, n)
		for i := range r.Disks {
			r.Disks[i] = wire.Read[disks.ID](in)
		}
		if _, err := coder.New(r.Code); err != nil {
			in.Fail()
		}
	}
	return r
}

// Stored returns the bytes that the shards take on the disks. A set's members are not counted.
func (r Record) Stored() int64 { return r.ShardSize() * int64(len(r.Disks)-len(r.Members)) }

// ShardSize returns the size of each shard's file; in a set, of the largest.
func (r Record) ShardSize() int64 {
	if !r.Placed() {
		return 0
	}
	return r.geometry().fileSize()
}

// Shard names one shard's file, which has the same name and bytes on whichever disk it is.
type Shard struct {
	ID    ID
	Salt  Salt
	Index int
}

// Shard returns the name of shard i.
func (r Record) Shard(i int) Shard {
	if i < len(r.Members) {
		return Shard{r.Members[i].ID, r.Members[i].Salt, 0}
	}
	return Shard{r.ID, r.Salt, i}
}

// Path returns the file's name on its disk. Consecutive stripes share a directory, 4,096 at a time.
func (s Shard) Path() string {
	return fmt.Sprintf(Dir+"/%06x/%09x-%016x-%02d", uint64(s.ID>>12), uint64(s.ID), uint64(s.Salt), s.Index)
}

// ParsePath is the reverse of Path.
func ParsePath(path string) (s Shard, ok bool) {
	var group uint64
	_, err := fmt.Sscanf(path, Dir+"/%x/%x-%x-%d", &group, &s.ID, &s.Salt, &s.Index)
	return s, err == nil && s.Index >= 0 && s.Path() == path
}
