package regroup

import (
	"errors"
	"math/rand/v2"
	"syscall"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/packing"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// ErrStale means that a step no longer fits the pool: what it was to work on has changed, or is damaged.
var ErrStale = errors.New("the step is out of date")

// Step is one set to write.
type Step struct {
	Kind Kind
	packing.Step
	Depth stripe.Depth
	// Fresh returns the runs of stripes that make up a member which has no set yet. With none, the member is left out.
	Fresh func(*meta.Tx, stripe.ID) []meta.Piece
	// lowers says that the set may have less parity than those that its members leave.
	lowers bool
}

// Passable reports whether a step has failed for a reason that need not stop the next.
func Passable(err error) bool {
	return errors.Is(err, ErrStale) || errors.Is(err, stripe.ErrLost) || errors.Is(err, syscall.ENOSPC)
}

// ownOnly returns the step without the partners from other sets. Its parity then fits on disks that it frees.
func (s Step) ownOnly() Step {
	s.Members, s.From = s.Members[:s.Own], s.From[:s.Own]
	return s
}

// Write carries a step out. It takes no room from spare parity, so that it can be used to give that back. The caller
// has no Store.Hold.
func (p Parts) Write(step Step) error {
	return p.Scheduler.Room.WriteSpare(func() error { return p.write(step) })
}

// draft is a step as the metadata has it now.
type draft struct {
	columns []stripe.Column
	// from holds the set that each column leaves, or 0.
	from   []stripe.ID
	copies []meta.Copy
	claim  stripe.SetClaim
}

func (p Parts) write(step Step) error {
	d, set, err := p.writeShards(step)
	if err != nil {
		return err
	}
	err = p.Scheduler.Room.Update(func(tx *meta.Tx) error {
		if !p.mayRecord(tx, step, d, set) {
			return ErrStale
		}
		tx.AddSet(set, step.Kind.Class)
		tx.Repoint(d.copies)
		return nil
	})
	if err != nil {
		p.Store.Sets().Delete(set, d.columns) // no record has ever named them
	}
	return err
}

func (p Parts) writeShards(step Step) (draft, stripe.Record, error) {
	defer p.Store.Hold()()
	d, err := meta.Read(p.DB, func(tx *meta.Tx) draft { return p.draft(tx, step) })
	if err != nil {
		return d, stripe.Record{}, err
	}
	if len(d.columns) == 0 {
		return d, stripe.Record{}, ErrStale
	}
	set, err := p.Store.Sets().Write(p.DB.NewStripeID(), d.columns, step.Kind.Parity, d.claim)
	if err != nil && !Passable(err) && p.DiskMissing() {
		err = ErrStale // a disk has failed under it
	}
	return d, set, err
}

// draft leaves out the members that have been deleted or regrouped since the plan was made. It is empty if that
// leaves none of the step's own.
func (p Parts) draft(tx *meta.Tx, step Step) (d draft) {
	d.claim = stripe.SetClaim{Depth: step.Depth, Spare: p.Rules.TakesSpare(step.Kind.Class)}
	for i, planned := range step.Members {
		if i == step.Own && len(d.columns) == 0 {
			return draft{}
		} else if step.From[i] == 0 {
			d.addFresh(tx, p.DB.NewStripeID(), planned, step.Fresh(tx, planned.ID))
			continue
		}
		m, exists := tx.Stripe(planned.ID)
		if !exists || m.Live == 0 || m.Set.ID != step.From[i] || m.Disks[0] != planned.Disk {
			continue
		}
		d.columns = append(d.columns, stripe.Column{Shard: m.Record})
		d.from = append(d.from, m.Set.ID)
		if i == 0 {
			d.claim.Refunded = m.Set.Disks
		}
	}
	return d
}

func (d *draft) addFresh(tx *meta.Tx, id stripe.ID, planned packing.Member, pieces []meta.Piece) {
	var column stripe.Column
	var length int64
	for _, piece := range pieces {
		column.From = append(column.From, stripe.Span{In: tx.NeedStripe(piece.Stripe).Record, Off: piece.Off, Len: piece.Len})
		d.copies = append(d.copies, meta.Copy{From: piece, To: id, ToOff: length})
		length += piece.Len
	}
	if length > 0 {
		column.Shard = stripe.HomeShard(id, stripe.Salt(rand.Uint64()), length, planned.Disk)
		d.columns = append(d.columns, column)
		d.from = append(d.from, 0)
	}
}

// mayRecord reports whether the members are still where the set has them, and none would be weaker in it than it is.
func (p Parts) mayRecord(tx *meta.Tx, step Step, d draft, set stripe.Record) bool {
	margin := p.Store.Health(set).Margin()
	for i, column := range d.columns {
		if d.from[i] == 0 {
			if margin < step.Kind.Parity {
				return false
			}
			continue
		}
		m, exists := tx.Stripe(column.Shard.ID)
		if !exists || !m.Equal(column.Shard) || m.Set.ID != d.from[i] {
			return false
		}
		had := p.Store.Health(m.Record).Margin()
		if step.lowers {
			had = min(had, step.Kind.Parity)
		}
		if margin < max(0, had) {
			return false
		}
	}
	return true
}
