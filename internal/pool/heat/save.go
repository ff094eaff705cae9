package heat

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/apprfs/apprfs/internal/wire"
)

const saveVersion = 1

// Save returns the table's stored form, or nil if nothing was used since the last call. Decay needs no saving: it
// follows from the time.
//
//	version, start of the slice (Unix ns), {file, frequency (float32 bits), uses, last uses}..., xxh3 (8 bytes)
func (t *Table) Save(now time.Time) []byte {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.unsaved {
		return nil
	}
	t.unsaved = false
	// Counted back from now, in case the wall clock has been set since the slice began.
	b := wire.Int(wire.Uint(nil, saveVersion), now.UnixNano()-int64(now.Sub(t.began)))
	for id, e := range t.entries {
		b = wire.Uint(wire.Uint(wire.Uint(wire.Uint(b, id), math.Float32bits(e.frequency)), e.uses), e.last)
	}
	return binary.BigEndian.AppendUint64(b, xxh3.Hash(b))
}

// Load replaces the table by a saved one, unless that is damaged. The next Advance accounts for the time between.
func (t *Table) Load(saved []byte, now time.Time) error {
	body := saved[:max(0, len(saved)-8)]
	if len(saved) < 8 || binary.BigEndian.Uint64(saved[len(body):]) != xxh3.Hash(body) {
		return wire.ErrMalformed
	}
	r := wire.NewReader(body)
	if wire.Read[int](r) != saveVersion {
		r.Fail()
	}
	began, entries := time.Unix(0, r.Int()), map[ID]entry{}
	for r.More() {
		id, e := wire.Read[ID](r), entry{math.Float32frombits(wire.Read[uint32](r)), wire.Read[uint16](r), wire.Read[uint16](r)}
		if !(e.frequency >= 0 && e.frequency <= 4*math.MaxUint16) {
			r.Fail()
		} else if len(entries) < t.limit {
			entries[id] = e
		}
	}
	if err := r.End(); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	// Going by way of now keeps its monotonic reading, which no change of the wall clock disturbs.
	t.began = now.Add(-max(0, now.Sub(began)))
	t.entries = entries
	return nil
}
