package control

import (
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend"
	"github.com/apprfs/apprfs/internal/tend/temperature"
)

// HeatStatus is the part of a Status about temperature.
type HeatStatus struct {
	Heat Heat `json:"heat"`
}

// Heat describes the hot tier.
type Heat struct {
	Policy       string  `json:"policy"`
	SliceSeconds float64 `json:"slice_seconds"`
	// HotBytes is the tier's size before copying.
	HotBytes int64 `json:"hot_bytes"`
	// Moves are the last few since the mount, oldest first.
	Moves []temperature.Moves `json:"moves"`
}

func heatStatusOf(p *pool.Pool, t *tend.Jobs) HeatStatus {
	opts, moves := t.Temperature.Report()
	h := Heat{Policy: opts.Policy.String(), SliceSeconds: opts.Slice.Seconds(), Moves: moves}
	_ = p.DB.View(func(tx *meta.Tx) error { // StatusOf reads the same record, and reports a failure
		h.HotBytes = tx.Counters().Tiers[meta.Hot].Live
		return nil
	})
	return HeatStatus{h}
}
