// Package watch is the job that notices disks that have vanished, and looks for them and their replacements. It has
// a lane of its own, so that a long repair does not hide a replacement. Looking at a disk's path wakes nothing.
package watch

import (
	"context"
	"slices"
	"time"

	"github.com/apprfs/apprfs/internal/store/members"
)

// Disks are looked at often only while one is expected back.
const (
	WhileAway    = 2 * time.Second
	WhilePresent = time.Minute
)

// Members are a pool's disks.
type Members interface {
	Active() []members.Status
	Check()
	Recover(trial bool)
}

// Job watches the disks of one pool.
type Job struct {
	members Members
	looked  func()
	tried   time.Time
}

// New returns the job. It calls looked after each look.
func New(members Members, looked func()) *Job { return &Job{members: members, looked: looked} }

// anyAway reports whether a disk that should take shards does not.
func anyAway(active []members.Status) bool {
	return slices.ContainsFunc(active, func(m members.Status) bool { return !m.Disk.Writable() })
}

// Step is part of schedule.Job.
func (j *Job) Step(context.Context) (time.Duration, error) {
	trial := time.Since(j.tried) >= WhilePresent
	if trial {
		j.tried = time.Now()
	}
	if trial || anyAway(j.members.Active()) {
		j.look(trial)
	}
	return WhileAway, nil
}

// Settle is part of schedule.Job.
func (j *Job) Settle(context.Context) error {
	j.look(true)
	return nil
}

// look also tries failing disks again, with trial.
func (j *Job) look(trial bool) {
	j.members.Check()
	j.members.Recover(trial)
	j.looked()
}
