package rig

import (
	"io"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/tend"
)

// Embedded is a pool in this process, without FUSE. It is for what no command can do: swap the disks, the clock or
// the rule of placement. Its background work runs only when asked for.
type Embedded struct {
	*pool.Pool
	Jobs *tend.Jobs
}

// Embed opens a pool. Its log goes only to the hooks. It panics on an error, as Check does.
func Embed(options pool.Options, tending tend.Options, hooks ...logrus.Hook) *Embedded {
	log := logrus.New()
	log.SetOutput(io.Discard)
	for _, hook := range hooks {
		log.AddHook(hook)
	}
	options.Log = log
	tending.Manual = true
	p := Must(pool.Open(options))
	return &Embedded{p, tend.Start(p, tending)}
}

// Stop closes the pool.
func (e *Embedded) Stop() {
	e.Jobs.Stop()
	Check(e.Close())
}

// Check panics on an error. That ends a benchmark of an embedded pool, which has nothing mounted.
func Check(err error) {
	if err != nil {
		panic(err)
	}
}

// Must is Check for a call that also returns a value.
func Must[T any](value T, err error) T {
	Check(err)
	return value
}
