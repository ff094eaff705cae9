// Package temperature is the job that ranks files by their use, and decides which are hot. It only marks and queues
// them; retier moves the bytes. Between mounts it keeps the counts in the state directory.
package temperature

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// The defaults of Options.
const (
	DefaultSlice     = time.Hour
	DefaultShare     = 0.2
	DefaultThreshold = 1 << 20
	DefaultFiles     = 1000
)

const savedHeat = "heat"

// Options configure temperature. The zero value of each is its default.
type Options struct {
	Policy heat.Policy
	Slice  time.Duration
	// Share is the share policy's part of all bytes.
	Share float64
	// Threshold and Files are the volume policy's w and table size.
	Threshold int64
	Files     int
	// NewFilesHot is HFBT's rule for new files.
	NewFilesHot bool

	// Tests and benchmarks set the rest.
	Now func() time.Time
	// Spinning is how long after a program's last request the disks are taken to be awake; five minutes by default.
	Spinning time.Duration
}

// Parts are what the job works with.
type Parts struct {
	DB        *meta.DB
	Rules     *tiering.Rules
	Queue     *tiering.Queue
	Pages     *content.PageCache
	Uses      *heat.Counter
	Scheduler *schedule.Scheduler
	Log       logrus.FieldLogger
	// HotRoom returns how many more bytes may become hot, or if it is negative, how many must cool.
	HotRoom func() int64
	// StateDir may be "".
	StateDir string
	// MostFiles bounds the table.
	MostFiles int
}

// Job follows the temperature of one pool's files.
type Job struct {
	parts Parts
	opts  Options
	table *heat.Table

	// The lane's turn guards these.
	planner       heat.Planner
	overdue       bool // a slice has ended since the last plan
	beaten, saved time.Time

	mu    sync.Mutex
	moves []Moves
}

// New returns the job. It counts nothing until Start.
func New(parts Parts, opts Options) *Job {
	opts.Slice = cmp.Or(opts.Slice, DefaultSlice)
	opts.Spinning = cmp.Or(opts.Spinning, 5*time.Minute)
	if opts.Now == nil {
		opts.Now = time.Now
	}
	return &Job{
		parts: parts, opts: opts, table: heat.NewTable(opts.Slice, parts.MostFiles, opts.Now()),
		planner: heat.Planner{
			Policy: opts.Policy, Share: cmp.Or(opts.Share, DefaultShare),
			Threshold: cmp.Or(opts.Threshold, DefaultThreshold), TableSize: cmp.Or(opts.Files, DefaultFiles),
		},
		beaten: time.Now(), saved: time.Now(),
	}
}

// Start takes up the last mount's counts, and begins to count.
func (j *Job) Start() {
	if j.opts.Policy == heat.Off {
		j.overdue = true // there is no slice to wait for before what is hot may cool
		return
	}
	j.load()
	j.parts.Uses.Start(heat.Counting{Table: j.table, Now: j.opts.Now, NewFilesHot: j.opts.NewFilesHot})
}

func (j *Job) beat() time.Duration { return j.opts.Slice / heat.Beats }

// Interval is how often Step should run. Doing so more often than each beat catches the disks while they spin.
func (j *Job) Interval() time.Duration { return min(j.beat(), time.Minute) }

// Step is part of schedule.Job.
func (j *Job) Step(context.Context) (time.Duration, error) {
	if time.Since(j.beaten) >= j.beat()*9/10 {
		j.endBeat()
		j.beaten = time.Now()
	}
	err := j.endSlices(j.parts.Scheduler.UsedWithin(j.opts.Spinning))
	if time.Since(j.saved) >= max(j.opts.Slice, time.Minute) {
		j.save()
		j.saved = time.Now()
	}
	return 0, err
}

// Settle is part of schedule.Job.
func (j *Job) Settle(context.Context) error { return j.endSlices(true) }

// Stop is part of schedule.Stopper.
func (j *Job) Stop() { j.save() }

// endBeat drops the files that have been open and silent from the kernel's cache, so that a reader shows itself.
func (j *Job) endBeat() {
	for _, id := range j.parts.Uses.Beat() {
		follows, _ := meta.Read(j.parts.DB, func(tx *meta.Tx) bool { // a failure only leaves a use uncounted
			n := tx.Inode(meta.Ino(id))
			return n != nil && j.parts.Rules.FollowsHeat(tx, n)
		})
		if follows {
			j.parts.Pages.Drop(meta.Ino(id))
		}
	}
}

// endSlices ends those that are over. What they decide waits until the disks are awake anyway.
func (j *Job) endSlices(awake bool) error {
	if j.table.Advance(j.opts.Now()) {
		j.overdue = true
	}
	if !j.overdue || !awake {
		return nil
	}
	err := j.plan()
	j.overdue = err != nil
	return err
}

func (j *Job) load() {
	if j.parts.StateDir == "" {
		return
	}
	saved, err := os.ReadFile(filepath.Join(j.parts.StateDir, savedHeat))
	if err == nil {
		err = j.table.Load(saved, j.opts.Now())
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		j.parts.Log.WithError(err).Warn("the saved heat cannot be read; counting starts afresh")
	}
	j.overdue = j.table.Advance(j.opts.Now())
}

// save does not sync: a file that a crash tears fails its checksum, and heat is soon learnt again.
func (j *Job) save() {
	if j.parts.StateDir == "" {
		return
	}
	saved := j.table.Save(j.opts.Now())
	if saved == nil {
		return
	}
	path := filepath.Join(j.parts.StateDir, savedHeat)
	err := os.WriteFile(path+".new", saved, 0o600)
	if err == nil {
		err = os.Rename(path+".new", path)
	}
	if err != nil {
		j.parts.Log.WithError(err).Warn("heat could not be saved")
	}
}
