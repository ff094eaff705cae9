package gather

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/tend/regroup"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// batch writes the members of some films. A stripe is freed only when the last of its bytes has moved, so where room
// is short it works in rounds, each of which takes the members that come first in their files.
type batch struct {
	*Parts
	task *schedule.Task
	// level and disks are what the plan was made for.
	level, disks int
	// stock is up to date for the first round, and nil after.
	stock *regroup.Stock
	// waiting is the members of later rounds, and steps what is left of this one, whose members are round.
	waiting, round []member
	steps          []regroup.Step
	progress       bool
}

func newBatch(p *Parts, members []member, stock *regroup.Stock) *batch {
	var bytes int64
	for _, m := range members {
		bytes += m.length
	}
	task := p.Scheduler.Progress.Begin("gather", 0, bytes)
	return &batch{Parts: p, task: task, level: p.deltaLevel(), disks: p.Store.Writable(), stock: stock, waiting: members}
}

func (p *Parts) deltaLevel() int { return p.Rules.ForNew(meta.Class{Tier: meta.Delta}).Level }

// advance writes one set or plans a round, and reports whether the batch is at its end.
func (b *batch) advance(ctx context.Context) (done bool, err error) {
	switch {
	case b.level != b.deltaLevel() || b.disks != b.Store.Writable():
		b.progress = true // so that the films are planned again
		return true, nil
	case len(b.steps) == 0 && len(b.waiting) == 0:
		return true, b.Scheduler.Room.Reclaim()
	case len(b.steps) == 0:
		return false, b.planRound(ctx)
	}
	step := b.steps[0]
	b.steps = b.steps[1:]
	bytes := freshBytes(step)
	err = b.write(ctx, step, bytes)
	b.task.Advance(bytes)
	b.progress = b.progress || err == nil && bytes > 0
	if errors.Is(err, syscall.ENOSPC) && bytes > 0 {
		return true, b.giveUp()
	} else if regroup.Passable(err) {
		return false, nil
	}
	return false, err
}

func freshBytes(step regroup.Step) (bytes int64) {
	for i, m := range step.Members {
		if step.From[i] == 0 {
			bytes += m.Length
		}
	}
	return bytes
}

func (b *batch) write(ctx context.Context, step regroup.Step, bytes int64) error {
	room := b.Scheduler.Room
	if room.Crowds(tiering.Need{Class: step.Kind.Class, Bytes: 2 * bytes}) {
		if err := room.Reclaim(); err != nil {
			return err
		}
	}
	err := b.Write(step)
	if errors.Is(err, syscall.ENOSPC) && b.Tidy(ctx) == nil {
		return b.Write(step)
	}
	return err
}

func (b *batch) giveUp() error {
	obstacles := map[*film]meta.Obstacle{}
	for _, m := range slices.Concat(b.round, b.waiting) {
		obstacles[m.film] = meta.NoRoom
	}
	return b.noteObstacles(obstacles)
}

func (b *batch) planRound(ctx context.Context) (err error) {
	stock := b.stock
	if b.stock = nil; stock == nil {
		if err := b.Scheduler.Room.Reclaim(); err != nil {
			return err
		} else if stock, err = b.TakeStock(ctx); err != nil {
			return err
		}
	}
	b.round, b.waiting = firstOfEachDisk(b.waiting, b.Scheduler.Room.Space().Free*3/4)
	round := b.round
	fresh := func(tx *meta.Tx, id stripe.ID) []meta.Piece { return round[id].film.pieces(tx, round[id].run) }
	plans := b.pack(stock, round)
	for _, kind := range regroup.Kinds(plans) {
		for _, planned := range plans[kind].Steps {
			// It leaves as much room behind as it takes, once the round is over.
			b.steps = append(b.steps, regroup.Step{Kind: kind, Step: planned, Depth: stripe.Workspace, Fresh: fresh})
		}
	}
	return nil
}

// firstOfEachDisk takes about so many bytes of members: the same share of each disk's, so that all end together.
func firstOfEachDisk(members []member, bytes int64) (first, rest []member) {
	onDisk, total := map[disks.ID]int64{}, int64(0)
	for _, m := range members {
		onDisk[m.home] += m.length
		total += m.length
	}
	share, taken := float64(bytes)/float64(total), map[disks.ID]int64{}
	for _, m := range members {
		if taken[m.home] > 0 && float64(taken[m.home]) >= share*float64(onDisk[m.home]) {
			rest = append(rest, m)
			continue
		}
		first = append(first, m)
		taken[m.home] += m.length
	}
	return first, rest
}
