package regroup

import (
	"context"
	"sync"
)

// queue holds the steps of a plan until their turn. Making a plan reads every stripe's record, which is too much to do
// for each step. Several goroutines may take steps at once.
type queue struct {
	mu    sync.Mutex
	steps []Step
	// fruitless holds, for each goal, the state in which its last plan was made. A step that succeeds changes that.
	fruitless map[goal]state
}

// goal tells apart the plans of one queue.
type goal int

// next returns a step, from a new plan if need be. It finds none once a whole plan has changed nothing.
func (q *queue) next(ctx context.Context, now state, g goal, plan func(context.Context) ([]Step, error)) (step Step, found bool, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.steps) == 0 && q.fruitless[g] != now {
		if q.steps, err = plan(ctx); err != nil {
			return step, false, err
		} else if q.fruitless == nil {
			q.fruitless = map[goal]state{}
		}
		q.fruitless[g] = now
	}
	if len(q.steps) == 0 {
		return step, false, nil
	}
	step, q.steps = q.steps[0], q.steps[1:]
	return step, true, nil
}

// advance takes steps until one succeeds, and reports whether one did.
func (q *queue) advance(ctx context.Context, p Parts, g goal, plan func(context.Context) ([]Step, error), do func(Step) error) (bool, error) {
	for ctx.Err() == nil {
		step, found, err := q.next(ctx, p.state(), g, plan)
		if err != nil || !found {
			return false, err
		} else if err := do(step); !Passable(err) {
			return err == nil, err
		}
	}
	return false, ctx.Err()
}

func (q *queue) clear() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.steps = nil
}
