package journal

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/apprfs/apprfs/internal/wire"
)

// epoch is one stretch of writing by one daemon to one set of disks. Eras order them; ids tell rivals apart.
type epoch struct{ Era, ID uint64 }

// fileID names a segment or a checkpoint. Files of one name hold the same bytes on every disk.
type fileID struct {
	Epoch      epoch
	Number     uint64
	Checkpoint bool
}

// file is the part of a file that counts. A copy may be longer, after a crash.
type file struct {
	ID   fileID
	Size int64
}

func (f fileID) base() string {
	kind := "log"
	if f.Checkpoint {
		kind = "checkpoint"
	}
	return fmt.Sprintf("%08x-%012x-%016x.%s", f.Epoch.Era, f.Number, f.Epoch.ID, kind)
}

func (f fileID) path() string { return Dir + "/" + f.base() }

func parseSegmentName(base string) (f fileID, ok bool) {
	_, err := fmt.Sscanf(base, "%x-%x-%x.log", &f.Epoch.Era, &f.Number, &f.Epoch.ID)
	return f, err == nil && f.base() == base
}

func (f fileID) compare(g fileID) int {
	return cmp.Or(cmp.Compare(f.Epoch.Era, g.Epoch.Era), cmp.Compare(f.Number, g.Number), cmp.Compare(f.Epoch.ID, g.Epoch.ID))
}

// totals sum up all keys and values, in any order.
type totals struct{ keys, digest uint64 }

func pairSum(key string, value []byte) uint64 { return xxh3.HashSeed(value, xxh3.HashString(key)) }

func (t *totals) add(sum uint64) {
	t.keys++
	t.digest += sum
}
func (t *totals) remove(sum uint64) {
	t.keys--
	t.digest -= sum
}

// stint is an epoch in a journal's history.
type stint struct {
	epoch epoch
	// forced says that the epoch began on too few disks to be sure that after was the newest batch.
	forced bool
	after  file
}

// head is the first frame of a segment. It describes the whole journal before that segment.
type head struct {
	totals    totals
	lastWrite file    // the segment of the newest batch, up to that batch's end
	history   []stint // oldest first, ending with the segment's own
	files     []file  // a checkpoint, if there is one, then the segments since
}

// maxHistory is how many epochs are remembered. A disk that is older than all of them is taken as stale.
const maxHistory = 1024

// passed reports whether this journal has been through an epoch.
func (h head) passed(e epoch) bool {
	return slices.ContainsFunc(h.history, func(s stint) bool { return s.epoch == e }) ||
		len(h.history) == maxHistory && e.Era < h.history[0].epoch.Era
}

// follows reports whether a disk whose newest batch ends at w holds nothing that was promised and is not here.
// What it has beyond the end of one of our epochs was never acknowledged, unless the next was forced.
func (h head) follows(w file) bool {
	i := slices.IndexFunc(h.history, func(s stint) bool { return s.epoch == w.ID.Epoch })
	if i < 0 || i+1 == len(h.history) || !h.history[i+1].forced {
		return w == file{} || h.passed(w.ID.Epoch)
	}
	known := h.history[i+1].after
	return cmp.Or(w.ID.compare(known.ID), cmp.Compare(w.Size, known.Size)) <= 0
}

func appendEpoch(b []byte, e epoch) []byte { return wire.Uint(wire.Uint(b, e.Era), e.ID) }
func readEpoch(r *wire.Reader) epoch       { return epoch{wire.Read[uint64](r), wire.Read[uint64](r)} }

func (t totals) append(b []byte) []byte { return wire.Uint(wire.Uint(b, t.keys), t.digest) }
func readTotals(r *wire.Reader) totals  { return totals{wire.Read[uint64](r), wire.Read[uint64](r)} }

func (f file) append(b []byte) []byte {
	return wire.Uint(wire.Bool(wire.Uint(appendEpoch(b, f.ID.Epoch), f.ID.Number), f.ID.Checkpoint), f.Size)
}

func readFileRef(r *wire.Reader) file {
	return file{fileID{readEpoch(r), wire.Read[uint64](r), r.Bool()}, wire.Read[int64](r)}
}

func (h head) append(b []byte) []byte {
	b = wire.Uint(h.lastWrite.append(h.totals.append(b)), len(h.history))
	for _, s := range h.history {
		b = wire.Bool(appendEpoch(b, s.epoch), s.forced)
		if s.forced {
			b = s.after.append(b)
		}
	}
	b = wire.Uint(b, len(h.files))
	for _, f := range h.files {
		b = f.append(b)
	}
	return b
}

func parseHead(b []byte) (head, error) {
	r := wire.NewReader(b)
	h := head{totals: readTotals(r), lastWrite: readFileRef(r)}
	for range r.Count() {
		s := stint{epoch: readEpoch(r), forced: r.Bool()}
		if s.forced {
			s.after = readFileRef(r)
		}
		h.history = append(h.history, s)
	}
	for range r.Count() {
		h.files = append(h.files, readFileRef(r))
	}
	return h, r.End()
}

// batch is every other frame: changes in key order, and the totals once they are made.
type batch struct {
	totals  totals
	changes []change
}

func (t batch) append(b []byte) []byte {
	b = t.totals.append(b)
	for _, c := range t.changes {
		b = wire.Bool(wire.Bytes(b, c.key), c.value != nil)
		if c.value != nil {
			b = wire.Bytes(b, c.value)
		}
	}
	return b
}

func parseBatch(b []byte) (batch, error) {
	r := wire.NewReader(b)
	t := batch{totals: readTotals(r)}
	for r.More() {
		c := change{key: string(r.Bytes())}
		if r.Bool() {
			c.value = r.Bytes()
		}
		t.changes = append(t.changes, c)
	}
	return t, r.End()
}
