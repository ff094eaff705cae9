package meta

import (
	"bytes"
	"iter"
	"slices"

	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/wire"
)

// Kind says where an extent's bytes are.
type Kind uint8

// The kinds of extent.
const (
	// Hole is zeros. Holes are spelled out so that an extent that the index has lost cannot pass for one.
	Hole Kind = iota
	// Plain bytes lie in one stripe.
	Plain
	// Inline bytes ride in the journal until they are packed into a stripe.
	Inline
	// Split bytes of a video are divided between a key piece and a delta piece.
	Split
)

// MaxInline bounds the bytes of one inline extent.
const MaxInline = 32 << 10

// Piece is a run of a stripe's bytes.
type Piece struct {
	Stripe   stripe.ID
	Off, Len int64
}

// Window is the range of the file that the pieces of a split extent were made from. The key piece starts with
// MapLen bytes of frame map.
type Window struct{ Off, Len, MapLen int64 }

// Extent maps a range of a file.
type Extent struct {
	Off, Len int64
	Kind     Kind
	Data     Piece  // Plain: the bytes. Split: the frame map and the key bytes
	Delta    Piece  // Split
	Window   Window // Split; a later write may have left the extent only a part of it
	Bytes    []byte // Inline
}

// End returns the offset after the extent.
func (e Extent) End() int64 { return e.Off + e.Len }

// Pieces returns the runs of stripes that the extent keeps alive.
func (e Extent) Pieces() []Piece {
	switch e.Kind {
	case Plain:
		return []Piece{e.Data}
	case Split:
		return []Piece{e.Data, e.Delta}
	}
	return nil
}

// Clip returns the part of e within [from, to), which must overlap it.
func (e Extent) Clip(from, to int64) Extent {
	from = max(from, e.Off)
	to = min(to, e.End())
	switch e.Kind {
	case Plain:
		e.Data.Off = e.Data.Off + from - e.Off
		e.Data.Len = to - from
	case Inline:
		e.Bytes = e.Bytes[from-e.Off : to-e.Off]
	}
	e.Off = from
	e.Len = to - from
	return e
}

// Equal reports whether both map the same range to the same bytes.
func (e Extent) Equal(o Extent) bool {
	return e.Off == o.Off && e.Len == o.Len && e.Kind == o.Kind &&
		e.Data == o.Data && e.Delta == o.Delta && e.Window == o.Window && bytes.Equal(e.Bytes, o.Bytes)
}

// join extends e by next, if one extent can say the same.
func (e *Extent) join(next Extent) bool {
	follows := e.Kind == Plain && e.Data.Stripe == next.Data.Stripe && e.Data.Off+e.Data.Len == next.Data.Off
	if e.Kind != next.Kind || e.End() != next.Off || e.Kind != Hole && !follows {
		return false
	}
	e.Len, e.Data.Len = e.Len+next.Len, e.Data.Len+next.Data.Len
	return true
}

func (e Extent) append(b []byte) []byte {
	b = wire.Uint(wire.Uint(b, e.Kind), e.Len)
	switch e.Kind {
	case Plain:
		b = wire.Uint(wire.Uint(b, e.Data.Stripe), e.Data.Off)
	case Inline:
		b = wire.Bytes(b, e.Bytes)
	case Split:
		for _, p := range e.Pieces() {
			b = wire.Uint(wire.Uint(wire.Uint(b, p.Stripe), p.Off), p.Len)
		}
		b = wire.Uint(wire.Uint(b, e.Window.Off), e.Window.MapLen)
	}
	return b
}

func readExtent(end int64, r *wire.Reader) Extent {
	e := Extent{Kind: wire.Read[Kind](r), Len: wire.Read[int64](r)}
	e.Off = end - e.Len
	valid := e.Len > 0 && e.Len <= end
	switch e.Kind {
	case Hole:
	case Plain:
		e.Data = Piece{wire.Read[stripe.ID](r), wire.Read[int64](r), e.Len}
	case Inline:
		e.Bytes = r.Bytes()
		valid = valid && int64(len(e.Bytes)) == e.Len
	case Split:
		for _, p := range []*Piece{&e.Data, &e.Delta} {
			*p = Piece{wire.Read[stripe.ID](r), wire.Read[int64](r), wire.Read[int64](r)}
			valid = valid && p.Len <= stripe.MaxLength
		}
		e.Window = Window{Off: wire.Read[int64](r), MapLen: wire.Read[int64](r)}
		e.Window.Len = e.Data.Len - e.Window.MapLen + e.Delta.Len
		valid = valid && e.Window.MapLen <= e.Data.Len && e.Window.Off <= e.Off && end-e.Window.Off <= e.Window.Len
	default:
		valid = false
	}
	if !valid {
		r.Fail()
	}
	return e
}

// Extents are keyed by their end, so that a forward scan finds the one that holds an offset.
func extentKey(ino Ino, end int64) string { return key(extentKind, uint64(ino), uint64(end)) }

func (tx *Tx) extent(end int64, value []byte) Extent {
	r := wire.NewReader(value)
	e := readExtent(end, r)
	tx.finish(r, "extent")
	return e
}

// Extents yields, whole and in order, the extents that overlap [from, to). The loop must not change any.
func (tx *Tx) Extents(n *Inode, from, to int64) iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		to = min(to, n.Mapped)
		if from >= to {
			return
		}
		// Most files are one extent, and a lookup costs far less than a scan.
		if n.Mapped <= stripe.MaxLength {
			if last := tx.extent(n.Mapped, tx.kv.Get(extentKey(n.Ino, n.Mapped))); last.Off <= from {
				yield(last)
				return
			}
		}
		at := from
		for k, value := range tx.kv.Scan(key(extentKind, uint64(n.Ino)), extentKey(n.Ino, from+1)) {
			e := tx.extent(int64(lastNumber(k)), value)
			if e.Off > at {
				break
			}
			at = e.End()
			if !yield(e) || at >= to {
				return
			}
		}
		tx.kv.Corrupt("an extent is missing")
	}
}

// Map makes the extents, which are in order and adjacent, part of n in place of what was there. The caller puts n.
func (tx *Tx) Map(n *Inode, extents ...Extent) {
	from, to := extents[0].Off, extents[len(extents)-1].End()
	var next []Extent
	old := slices.Collect(tx.Extents(n, max(0, min(from, n.Mapped)-1), to))
	if len(old) > 0 && old[0].Off < from {
		next = append(next, old[0].Clip(0, from))
	}
	if from > n.Mapped {
		next = append(next, Extent{Off: n.Mapped, Len: from - n.Mapped})
	}
	next = append(next, extents...)
	if last := len(old) - 1; last >= 0 && old[last].End() > to {
		next = append(next, old[last].Clip(to, n.Mapped))
	}
	tx.replace(n, old, next)
	n.Mapped = max(n.Mapped, to)
}

// Unmap drops the extents from an offset on. The caller puts n.
func (tx *Tx) Unmap(n *Inode, from int64) {
	old := slices.Collect(tx.Extents(n, from, n.Mapped))
	if len(old) > 0 && old[0].Off < from {
		tx.replace(n, old, []Extent{old[0].Clip(0, from)})
	} else {
		tx.replace(n, old, nil)
	}
	n.Mapped = min(n.Mapped, from)
}

// Shed drops up to limit of an orphan's extents, from the front, and reports whether none is left. A file of
// any size can so be deleted in bounded steps.
func (tx *Tx) Shed(n *Inode, limit int) (done bool) {
	var old []Extent
	for e := range tx.Extents(n, 0, n.Mapped) {
		old = append(old, e)
		if len(old) == limit {
			tx.replace(n, old, []Extent{{Len: e.End()}})
			return false
		}
	}
	tx.replace(n, old, nil)
	n.Mapped = 0
	return true
}

func (tx *Tx) replace(n *Inode, old, next []Extent) {
	var joined []Extent
	for _, e := range next {
		if last := len(joined) - 1; last < 0 || !joined[last].join(e) {
			joined = append(joined, e)
		}
	}
	if len(old) > 0 && len(joined) > 0 && old[0].Equal(joined[0]) {
		old = old[1:]
		joined = joined[1:]
	}
	for _, e := range old {
		tx.kv.Delete(extentKey(n.Ino, e.End()))
		tx.account(n, e, -1)
	}
	for _, e := range joined {
		tx.kv.Put(extentKey(n.Ino, e.End()), e.append(nil))
		tx.account(n, e, +1)
	}
}

func (tx *Tx) account(n *Inode, e Extent, sign int64) {
	if e.Kind != Hole {
		n.Data += sign * e.Len
	}
	if e.Kind == Inline {
		tx.count().Inline += sign * e.Len
	}
	for _, p := range e.Pieces() {
		tx.use(p.Stripe, n.Ino, e, sign*p.Len)
	}
	if sign > 0 {
		tx.followHome(n, e)
	}
}
