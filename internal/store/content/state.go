package content

import (
	"slices"
	"sync/atomic"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/wake"
)

// State says how much of a file survives.
type State string

// The states, from best to worst.
const (
	Exact       State = "ok"
	Degraded    State = "degraded"    // exact, with less protection than it should have
	Approximate State = "approximate" // only non-key video frames are lost
	Lost        State = "lost"
)

// Worse returns the worse of two states.
func (s State) Worse(o State) State {
	order := []State{Exact, Degraded, Approximate, Lost}
	return order[max(slices.Index(order, s), slices.Index(order, o))]
}

// Damaged reports whether some bytes cannot be read.
func (s State) Damaged() bool { return s == Approximate || s == Lost }

// PieceState judges a piece of a stripe, without I/O.
func (r *Reader) PieceState(in meta.Stripe, piece meta.Piece) State {
	if !in.Placed() {
		return Exact
	}
	health := r.store.Health(in.Record)
	switch margin := health.Margin(); {
	case margin >= r.rules.Tolerance(in.Class):
		return Exact
	case margin >= 0 || !health.Lost(piece.Off, piece.Len):
		return Degraded
	case in.Class.Tier == meta.Delta:
		return Approximate
	}
	return Lost
}

// ExtentState judges an extent, without I/O.
func (r *Reader) ExtentState(l meta.Located) State {
	return r.PieceState(l.DataIn, l.Data).Worse(r.PieceState(l.DeltaIn, l.Delta))
}

// State judges a file, without I/O.
func (r *Reader) State(ino meta.Ino) (State, error) {
	state := Exact
	err := r.Walk(ino, 0, meta.MaxSize, func(l meta.Located) error {
		state = state.Worse(r.ExtentState(l))
		return nil
	})
	return state, err
}

// Era numbers a time in which the same bytes were lost. What was judged in one era may not hold in the next.
type Era uint64

// Losses counts the eras. The zero value is ready to use.
type Losses struct {
	// NewEra is raised by Changed.
	NewEra wake.Event
	era    atomic.Uint64
}

// Changed says that other bytes than before may be readable or lost. It never blocks.
func (l *Losses) Changed() {
	l.era.Add(1)
	l.NewEra.Raise()
}

// Era returns the present one.
func (l *Losses) Era() Era { return Era(l.era.Load()) }
