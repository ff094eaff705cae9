package tend

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/pool/heat"
)

// The defaults of HeatOptions.
const (
	DefaultHeatSlice     = time.Hour
	DefaultHotShare      = 0.2
	DefaultHeatThreshold = 1 << 20
	DefaultHotFiles      = 1000
)

// heatFile, in the state directory, keeps heat between mounts.
const heatFile = "heat"

// HeatOptions configure temperature. The zero value of each is its default.
type HeatOptions struct {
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

type heatWorker struct {
	HeatOptions
	table *heat.Table

	mu      sync.Mutex
	planner heat.Planner
	overdue bool // a slice has ended since the last plan

	movesMu sync.Mutex
	moves   []HeatMoves
}

// startHeat runs before any other worker does. Its goroutines join t.workers and end with t.life.
func (t *Tender) startHeat() {
	h, p := &t.heat, t.pool
	h.HeatOptions = t.opts.Heat
	h.Slice, h.Spinning = cmp.Or(h.Slice, DefaultHeatSlice), cmp.Or(h.Spinning, 5*time.Minute)
	if h.Now == nil {
		h.Now = time.Now
	}
	h.table = heat.NewTable(h.Slice, p.HeatLimit(), h.Now())
	h.planner = heat.Planner{
		Policy: h.Policy, Share: cmp.Or(h.Share, DefaultHotShare),
		Threshold: cmp.Or(h.Threshold, DefaultHeatThreshold), TableSize: cmp.Or(h.Files, DefaultHotFiles),
	}
	if p.ReadOnly != "" {
		return
	}
	if err := p.ResumePolicies(); err != nil {
		p.Log.WithError(err).Warn("policies could not be read")
	}
	// With heat off there is no slice to wait for before what is hot may cool.
	if h.overdue = h.Policy == heat.Off; !h.overdue {
		t.loadHeat()
		p.Count(pool.Counting{Table: h.table, Now: h.Now, NewFilesHot: h.NewFilesHot})
	}
	t.workers.Go(func() {
		if t.opts.Manual {
			<-t.life.Done()
		} else {
			t.heatLoop()
		}
		t.saveHeat()
	})
}

func (t *Tender) heatLoop() {
	h, p := &t.heat, t.pool
	beat := h.Slice / heat.Beats
	// Waking more often than each beat catches the disks while they spin.
	tick := time.NewTicker(min(beat, time.Minute))
	defer tick.Stop()
	for beaten, saved := time.Now(), time.Now(); ; {
		select {
		case <-tick.C:
		case <-t.life.Done():
			return
		}
		if time.Since(beaten) >= beat*9/10 {
			p.Beat()
			beaten = time.Now()
		}
		if err := t.followHeat(min(p.SinceIO(), p.SinceChange()) < h.Spinning); err != nil {
			p.Log.WithError(err).Warn("files could not be ranked by heat; trying again later")
		}
		if time.Since(saved) >= max(h.Slice, time.Minute) {
			t.saveHeat()
			saved = time.Now()
		}
	}
}

func (t *Tender) settleHeat(context.Context) error { return t.followHeat(true) }

// followHeat ends the slices that are over. What they decide waits until the disks are awake anyway.
func (t *Tender) followHeat(awake bool) error {
	h := &t.heat
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.overdue = h.table.Advance(h.Now()) || h.overdue; !h.overdue || !awake {
		return nil
	}
	err := t.planHeat()
	h.overdue = err != nil
	return err
}

func (t *Tender) loadHeat() {
	dir := t.pool.StateDir()
	if dir == "" {
		return
	}
	saved, err := os.ReadFile(filepath.Join(dir, heatFile))
	if err == nil {
		err = t.heat.table.Load(saved, t.heat.Now())
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.pool.Log.WithError(err).Warn("the saved heat cannot be read; counting starts afresh")
	}
	t.heat.overdue = t.heat.table.Advance(t.heat.Now())
}

// saveHeat does not sync: a file that a crash tears fails its checksum, and heat is soon learnt again.
func (t *Tender) saveHeat() {
	dir := t.pool.StateDir()
	if dir == "" {
		return
	}
	saved, path := t.heat.table.Save(t.heat.Now()), filepath.Join(dir, heatFile)
	if saved == nil {
		return
	}
	err := os.WriteFile(path+".new", saved, 0o600)
	if err == nil {
		err = os.Rename(path+".new", path)
	}
	if err != nil {
		t.pool.Log.WithError(err).Warn("heat could not be saved")
	}
}
