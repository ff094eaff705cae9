package watch

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apprfs/apprfs/internal/store/members"
)

// roster records whether each look came with a trial.
type roster struct {
	away  []members.Status
	looks []bool
}

func (r *roster) Active() []members.Status { return r.away }
func (*roster) Check()                     {}
func (r *roster) Recover(trial bool)       { r.looks = append(r.looks, trial) }

func TestDisksAreLookedAtOftenOnlyWhileOneIsAway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &roster{}
		job := New(r, func() {})
		step := func(after time.Duration) {
			time.Sleep(after)
			if _, err := job.Step(t.Context()); err != nil {
				t.Fatal(err)
			}
		}
		step(0)
		step(WhileAway)
		r.away = []members.Status{{}}
		step(WhileAway)
		step(WhilePresent)
		if want := []bool{true, false, true}; !slices.Equal(r.looks, want) {
			t.Errorf("the looks were %v; want %v", r.looks, want)
		}
	})
}
