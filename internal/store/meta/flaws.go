package meta

import (
	"iter"
	"slices"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/wire"
)

func encodeFlaws(flaws []stripe.Flaw) (b []byte) {
	for _, f := range flaws {
		b = wire.Uint(wire.Bool(wire.Uint(wire.Uint(b, f.Salt), f.Disk), f.Whole), len(f.Blocks))
		for _, block := range f.Blocks {
			b = wire.Uint(b, block)
		}
	}
	return b
}

// HasFlaws reports whether just these flaws are on record.
func (tx *Tx) HasFlaws(rec stripe.Record, flaws []stripe.Flaw) bool {
	same := true
	rec.EachOwner(flaws, func(id stripe.ID, _ stripe.Salt, own []stripe.Flaw) { same = same && tx.hasOwnFlaws(id, own) })
	return same
}

func (tx *Tx) hasOwnFlaws(id stripe.ID, flaws []stripe.Flaw) bool {
	return slices.Equal(tx.kv.Get(key(flawKind, uint64(id))), encodeFlaws(flaws))
}

// SetFlaws records damage that could not be mended, so that it is still known after a restart.
func (tx *Tx) SetFlaws(rec stripe.Record, flaws []stripe.Flaw) {
	rec.EachOwner(flaws, func(id stripe.ID, _ stripe.Salt, own []stripe.Flaw) {
		if _, exists := tx.storedStripe(id); exists {
			tx.setOwnFlaws(id, own)
		}
	})
}

func (tx *Tx) setOwnFlaws(id stripe.ID, flaws []stripe.Flaw) {
	switch k := key(flawKind, uint64(id)); {
	case tx.hasOwnFlaws(id, flaws):
	case len(flaws) == 0:
		tx.kv.Delete(k)
	default:
		tx.kv.Put(k, encodeFlaws(flaws))
	}
}

func readFlaws(r *wire.Reader) (flaws []stripe.Flaw) {
	for r.More() {
		f := stripe.Flaw{Salt: wire.Read[stripe.Salt](r), Disk: wire.Read[disks.ID](r), Whole: r.Bool()}
		for range r.Count() {
			f.Blocks = append(f.Blocks, wire.Read[int](r))
		}
		flaws = append(flaws, f)
	}
	return flaws
}

// Flaws yields the recorded damage, by stripe.
func (tx *Tx) Flaws() iter.Seq2[stripe.ID, []stripe.Flaw] {
	return func(yield func(stripe.ID, []stripe.Flaw) bool) {
		for k, value := range tx.kv.Scan(key(flawKind), "") {
			r := wire.NewReader(value)
			flaws := readFlaws(r)
			tx.finish(r, "flaws")
			if !yield(stripe.ID(lastNumber(k)), flaws) {
				return
			}
		}
	}
}
