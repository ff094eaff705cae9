package tend

import (
	"context"
	"errors"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// relieve makes what room it can for a writer that has run out, and reports whether there is hope of more.
func (t *Tender) relieve() bool {
	ctx, done := t.hurry(context.Background())
	defer done()
	free, split := t.pool.Space().Free, t.splitBytes()
	moved, _ := t.sortWritten(ctx) // the writer reports that the pool is full
	roomier := moved && t.pool.Reclaim() == nil && t.pool.Space().Free > free
	// The room that splitting makes may have gone to writers already.
	return roomier || t.splitBytes() > split
}

// keepRoom compacts if the stripes that have just been written took nearly the last room. Videos that were written
// side by side share their cold stripes, so splitting one of them frees none.
func (m *mover) keepRoom() error {
	p, cold := m.t.pool, meta.Class{Tier: meta.Cold}
	tight := func() bool { return p.SpaceFor(cold).Free < 2*m.limit(cold) }
	if len(m.steps) > 0 || !tight() {
		return nil
	} else if err := p.Reclaim(); err != nil || !tight() {
		return err
	}
	if err := m.t.compactWasteful(m.t.newMover(m.ctx), true, false); !errors.Is(err, pool.ErrFull) {
		return err
	}
	return nil
}

func (t *Tender) splitBytes() int64 {
	live, _ := view(t.pool, func(tx *meta.Tx) int64 { return tx.Counters().Tiers[meta.Delta].Live }) // a failure ends the hope
	return live
}
