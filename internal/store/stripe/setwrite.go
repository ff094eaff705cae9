package stripe

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/placement"
)

// fullHomeShard is large, so that a film needs no more records at home than it does striped.
const fullHomeShard = 8 * FullShard

// Span is a run of a stripe's bytes.
type Span struct {
	In       Record
	Off, Len int64
}

// Column is one member of a set that is to be written.
type Column struct {
	Shard Record
	// From holds the bytes of a home shard that is written with the set. It is empty for one that exists.
	From []Span
}

// SetWriter writes the parity sets of one Store.
type SetWriter struct{ store *Store }

// Sets returns the store's SetWriter.
func (s *Store) Sets() SetWriter { return SetWriter{s} }

// HomeShardLimit returns the most that a home shard should hold, so that there is always room to regroup it.
func (w SetWriter) HomeShardLimit() int64 { return homeShardLimit(w.store.candidates()) }

func homeShardLimit(all []placement.Candidate) int64 {
	limit := int64(fullHomeShard)
	for _, c := range all {
		limit = min(limit, workspace(c)*3/8)
	}
	return max(1, limit/Payload) * Payload
}

// SetClaim says how much of the last room a set may take.
type SetClaim struct {
	Depth Depth
	// Refunded disks get room back once the set is recorded. No other disk takes a shard while its workspace is in
	// use, so a run of sets cannot use that up.
	Refunded []disks.ID
	// Spare says that its last parity shards may be given back.
	Spare bool
}

// Write writes a set's parity and its new members, durably. Every byte that goes into the parity has passed its
// checksum. The caller has a Hold.
func (w SetWriter) Write(id ID, columns []Column, parity int, claim SetClaim) (Record, error) {
	rec, targets, err := w.place(id, columns, parity, claim)
	if err != nil {
		return Record{}, err
	}
	sources := make([]columnSource, len(columns))
	for i, c := range columns {
		sources[i] = w.sourceOf(c, len(columns))
	}
	scratch := buffer.Get(len(columns) * Payload)
	defer scratch.Put()
	g := rec.geometry()
	failures, err := writeShards(rec, g.blocks(), targets, reserving(rec, (*disks.Disk).Write), rebuildBacklog, func(block int, row [][]byte) (bool, error) {
		for i := range sources {
			if targets[i] == nil {
				row[i] = scratch.B[i*Payload:][:g.payload(block)]
			}
			if err := sources[i].next(row[i]); err != nil {
				return false, err
			}
		}
		return true, g.code.Encode(row)
	})
	if err = cmp.Or(err, errors.Join(failures...)); err == nil {
		return rec, nil
	}
	w.Delete(rec, columns)
	if errors.Is(err, syscall.ENOSPC) {
		return Record{}, ErrFull
	}
	return Record{}, err
}

// Delete undoes Write.
func (w SetWriter) Delete(rec Record, columns []Column) {
	written := []Record{rec}
	for _, c := range columns {
		if len(c.From) > 0 {
			written = append(written, c.Shard)
		}
	}
	w.store.Delete(written...)
}

// place returns the set's record, and a disk for each shard that has to be written.
func (w SetWriter) place(id ID, columns []Column, parity int, claim SetClaim) (rec Record, targets []*disks.Disk, err error) {
	offers := w.store.offers(Claim{Depth: claim.Depth}, slices.DeleteFunc(w.store.candidates(), func(c placement.Candidate) bool {
		return c.Free < workspace(c)*3/4 && !slices.Contains(claim.Refunded, c.Disk.ID)
	}))
	all := offers[len(offers)-1].among
	var members []Member
	var on []disks.ID
	var longest int64
	for _, c := range columns {
		home := c.Shard.Disks[0]
		if slices.Contains(on, home) {
			return rec, nil, errors.New("two members of a set would share a disk")
		}
		var target *disks.Disk
		if len(c.From) > 0 {
			at := slices.IndexFunc(all, func(d placement.Candidate) bool { return d.Disk.ID == home })
			if at < 0 || all[at].Free < c.Shard.ShardSize() {
				return rec, nil, ErrFull
			}
			target = all[at].Disk
		}
		members = append(members, Member{ID: c.Shard.ID, Salt: c.Shard.Salt, Length: c.Shard.Length, Newest: true, Live: true})
		on = append(on, home)
		targets = append(targets, target)
		longest = max(longest, c.Shard.Length)
	}
	for range parity {
		d := w.parityDisk(withRoom(all, HomeShardSize(longest)), on)
		if d == nil {
			return rec, nil, ErrFull
		}
		on = append(on, d.ID)
		targets = append(targets, d)
	}
	if claim.Spare {
		w.store.spareRows.deal(targets[len(members):], longest)
		for i := len(members); i < len(on); i++ {
			on[i] = targets[i].ID
		}
	}
	return NewSet(id, Salt(rand.Uint64()), members, on), targets, nil
}

// parityDisk returns a local disk that has no shard of the set: a sound one, in the domain with the fewest, with the
// most room.
func (w SetWriter) parityDisk(among []placement.Candidate, taken []disks.ID) *disks.Disk {
	among = slices.DeleteFunc(among, func(c placement.Candidate) bool { return c.Disk.Remote() || slices.Contains(taken, c.Disk.ID) })
	if len(among) == 0 {
		return nil
	}
	held := map[string]int{}
	for _, id := range taken {
		if d := w.store.roster.Load().All[id]; d.Readable() {
			held[d.Domain()]++
		}
	}
	burden := func(c placement.Candidate) int {
		if w.store.onFailingDrive(c) {
			return len(taken) + 1
		}
		return held[c.Domain]
	}
	return slices.MinFunc(among, func(a, b placement.Candidate) int {
		return cmp.Or(cmp.Compare(burden(a), burden(b)), cmp.Compare(b.Free, a.Free))
	}).Disk
}

// rowDealer spreads each row of parity evenly, so that giving one back frees room on all disks alike.
type rowDealer struct {
	mu    sync.Mutex
	bytes map[dealtRow]int64
}

type dealtRow struct {
	disk disks.ID
	row  int
}

// deal orders a set's parity disks.
func (d *rowDealer) deal(among []*disks.Disk, length int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.bytes == nil {
		d.bytes = map[dealtRow]int64{}
	}
	for row := len(among) - 1; row > 0; row-- {
		slices.SortStableFunc(among[:row+1], func(a, b *disks.Disk) int {
			return cmp.Compare(d.bytes[dealtRow{b.ID, row}], d.bytes[dealtRow{a.ID, row}])
		})
		d.bytes[dealtRow{among[row].ID, row}] += length
	}
}

// columnSource gives the bytes of one column in order, and then zeros.
type columnSource struct {
	store *Store
	// unread and unasked are what is left to read, and to read ahead. lead is how far the two are apart.
	unread, unasked []Span
	lead, reach     int64
}

func (w SetWriter) sourceOf(c Column, columns int) columnSource {
	spans := c.From
	if len(spans) == 0 {
		// A bad block must fail the set: decoded, it would leave the new set with less parity than it claims.
		shard := c.Shard
		if w.store.roster.Load().All[shard.Disks[0]].Readable() {
			shard = shard.Alone()
		}
		spans = []Span{{shard, 0, shard.Length}}
	}
	return columnSource{store: w.store, unread: slices.Clone(spans), unasked: slices.Clone(spans), reach: min(2*FullShard, w.store.opts.Cache/2/int64(columns))}
}

// cut takes up to n bytes from the front of spans.
func cut(spans *[]Span, n int64) Span {
	first := &(*spans)[0]
	head := Span{first.In, first.Off, min(n, first.Len)}
	first.Off += head.Len
	first.Len -= head.Len
	if first.Len == 0 {
		*spans = (*spans)[1:]
	}
	return head
}

func (c *columnSource) next(p []byte) error {
	for c.lead <= c.reach/2 && len(c.unasked) > 0 {
		ahead := cut(&c.unasked, max(Payload, c.reach/2))
		c.store.Prefetch(ahead.In, ahead.Off, ahead.Len)
		c.lead += ahead.Len
	}
	for len(p) > 0 && len(c.unread) > 0 {
		part := cut(&c.unread, int64(len(p)))
		if err := c.store.ReadAt(part.In, p[:part.Len], part.Off); err != nil {
			return err
		}
		c.lead -= part.Len
		p = p[part.Len:]
	}
	clear(p)
	return nil
}
