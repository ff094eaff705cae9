// Package compact is the job that empties stripes which are partly dead or tiny, so that their room is freed. It
// moves bytes as they are, and keeps their class.
package compact

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/mover"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

const (
	// quiet is how long the whole pool must go unchanged before lightly used stripes are compacted.
	quiet = 10 * time.Second
	// onBusyPool is how often those that are half dead are compacted regardless.
	onBusyPool = time.Minute
)

// zeal says which stripes are worth emptying.
type zeal uint8

// Each includes those before.
const (
	// halfDead also takes tiny stripes, once eight have gathered.
	halfDead zeal = iota
	sparse
	// tiny merges any two of those.
	tiny
)

// Job compacts one pool.
type Job struct {
	parts mover.Parts
	last  time.Time
}

// New returns the job.
func New(parts mover.Parts) *Job { return &Job{parts: parts, last: time.Now()} }

// Step is part of schedule.Job.
func (j *Job) Step(ctx context.Context) (time.Duration, error) {
	level := sparse
	if wait := j.parts.Scheduler.UntilQuiet(quiet); wait > 0 {
		if time.Since(j.last) < onBusyPool {
			return wait, nil
		}
		level = halfDead
	}
	_, err := j.compact(ctx, level)
	j.last = time.Now()
	if errors.Is(err, stripe.ErrFull) {
		return schedule.Never, nil // a delete wakes the lane
	}
	return schedule.Never, err
}

// Settle is part of schedule.Job.
func (j *Job) Settle(ctx context.Context) error {
	_, err := j.All(ctx)
	return err
}

// Sparse empties the stripes with dead bytes now, and reports whether it moved any. The caller has the lane's turn.
func (j *Job) Sparse(ctx context.Context) (moved bool, err error) { return j.compact(ctx, sparse) }

// All is Sparse, and also merges the tiny ones.
func (j *Job) All(ctx context.Context) (moved bool, err error) { return j.compact(ctx, tiny) }

func (j *Job) compact(ctx context.Context, level zeal) (moved bool, err error) {
	p := pass{parts: j.parts, mover: mover.New(ctx, j.parts), level: level, tiny: map[meta.Class][]meta.Stripe{}, merging: map[meta.Class]bool{}}
	defer p.mover.Abandon()
	err = p.run()
	return p.mover.Moved(), err
}

type pass struct {
	parts mover.Parts
	mover *mover.Mover
	level zeal
	// group is the stripes to empty next. None of them is freed before the last is written.
	group []meta.Stripe
	// tiny holds those that wait for more of their class, and merging the classes that have had enough.
	tiny    map[meta.Class][]meta.Stripe
	merging map[meta.Class]bool
}

func (p *pass) run() error {
	together := mover.EvacuateGroup
	if space := p.parts.Scheduler.Room.Space(); space.Free < mover.EvacuateGroup*space.Stripe {
		together = 1
	}
	var full error
	end := p.parts.DB.NewStripeID()
	for from := stripe.ID(0); from < end; {
		found, err := meta.Read(p.parts.DB, func(tx *meta.Tx) (found []meta.Stripe) {
			for _, id := range tx.Wasteful(from, together) {
				found = append(found, tx.NeedStripe(id))
			}
			return found
		})
		if err != nil {
			return err
		}
		from = end
		for _, s := range found {
			from = s.ID + 1
			if s.ID < end {
				p.consider(s)
			}
		}
		if len(p.group) < together && from < end {
			continue
		}
		// A stripe that has no room must not hold up one with fewer live bytes, which would make some.
		if err := p.emptyGroup(together == 1); errors.Is(err, stripe.ErrFull) {
			full, together = err, 1
		} else if err != nil {
			return err
		}
	}
	return cmp.Or(p.mover.Flush(), full)
}

func (p *pass) consider(s meta.Stripe) {
	enough := 8
	if p.level == tiny {
		enough = 2
	}
	switch {
	case !s.Placed() || !p.parts.CanWrite(s.Class):
	case s.Live < s.Length/2, p.level >= sparse && s.Sparse():
		p.group = append(p.group, s)
	case s.Length > p.mover.Limit(s.Class)*7/8: // on very small disks even a full stripe is tiny, and would be merged for ever
	case !s.Sparse() && s.Live <= s.Length: // bytes that clones share would be copied for each
		p.tiny[s.Class] = append(p.tiny[s.Class], s)
		if p.merging[s.Class] || len(p.tiny[s.Class]) >= enough {
			p.group = append(p.group, p.tiny[s.Class]...)
			p.tiny[s.Class] = nil
			p.merging[s.Class] = true
		}
	}
}

// emptyGroup moves the group's bytes. On a pool that is short of room they do not wait for more, so that the room
// comes back at once.
func (p *pass) emptyGroup(shortOfRoom bool) error {
	group := p.group
	p.group = nil
	err := p.mover.Evacuate(group)
	if err == nil && shortOfRoom && len(group) > 0 && group[0].Sparse() {
		return p.mover.Flush()
	}
	return err
}
