package pooltest

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

func newOldPool(t *testing.T) (*Rig, files) {
	r := New(t, 6, tinyDisk)
	r.Options.Format, r.Options.Settings = meta.Format1, pool.Settings{}
	r.Open()
	held := files{"document": Noise(1, 300_000), "note": Noise(2, 100)}
	for name, data := range held {
		r.Write(name, data)
	}
	r.Settle()
	return r, held
}

// labelFormats returns the format of each disk that is in the rack.
func labelFormats(r *Rig) map[string]meta.Format {
	r.T.Helper()
	formats := map[string]meta.Format{}
	for _, path := range r.Options.Paths {
		if d, err := disks.Open(r.Rack.Open, path, false, disks.DefaultDeadline); err == nil {
			label, _, err := d.ReadLabel()
			d.Close()
			r.Must(err)
			formats[path] = meta.Format(label.Format)
		}
	}
	return formats
}

func wantFormat(r *Rig, want meta.Format) {
	r.T.Helper()
	for path, format := range labelFormats(r) {
		if format != want || r.Pool.DB.Format() != want {
			r.T.Fatalf("%s has format %d and the journal %d, not %d", path, format, r.Pool.DB.Format(), want)
		}
	}
}

func TestOnlyAnUpgradeChangesTheFormat(t *testing.T) {
	t.Parallel()
	r, _ := newOldPool(t)
	r.Close()
	r.Rack.Flip("/d1", "apprfs.label", 5)
	r.Rack.Insert("/d2", tinyDisk)
	r.Options.Format, r.Options.Settings = 0, pool.Settings{SpareParity: pool.On, Homes: pool.Auto}
	r.Open().Settle()
	r.Rack.Flip("/d3", "apprfs.label.copy", 5)
	r.Rack.Insert("/d7", tinyDisk)
	r.Options.Paths = append(r.Options.Paths, "/d7")
	_, err := r.Jobs.Scrub(context.Background())
	r.Must(errors.Join(err, r.Pool.Members.Add("/d7")))
	_, err = r.Pool.PlanUpgrade()
	r.Must(err)
	r.Reopen()
	wantFormat(r, meta.Format1)

	r.Close()
	r.Options.Homes = pool.On
	if err := r.TryOpen(); !errors.Is(err, pool.ErrNeedsUpgrade) {
		t.Fatalf("home disks on format 1: %v", err)
	}
	r.Options.Homes = pool.Auto
	wantFormat(r.Open(), meta.Format1)
}

func TestPowerCutAtEveryStepOfAnUpgrade(t *testing.T) {
	Long(t)
	t.Parallel()
	r, held := newOldPool(t)
	rng := rand.New(rand.NewPCG(1, 2))
	r.Pool.DB.Drain()
	before := r.Rack.Kill()
	putBack := r.Rack.Pull("/d4")
	r.Pool.Members.Check()
	moments := record(r.Rack, func() promise { return promise{} }, func() {
		_, err := r.Jobs.Upgrade()
		r.Must(err)
	})

	outcomes := map[meta.Format]int{}
	for _, m := range moments {
		if strings.HasPrefix(m.call.Name, stripe.Dir) {
			t.Fatalf("the upgrade moves data: %+v", m.call)
		}
		after := r.On(m.rack.Cut(rng))
		wantNoRecordAheadOfItsLabel(after)
		after.Rack.InsertCopy("/d4", before)
		after.Open().Settle()
		format := after.Pool.DB.Format()
		outcomes[format]++
		wantFormat(after, format)
		for name, data := range held {
			after.WantExact(name, data)
		}
		if after.Pool.Rules.HasSpareParity() != (format == meta.Format2) {
			t.Fatalf("before %+v: the settings do not go with format %d", m.call, format)
		}
		after.Close()
	}
	if len(outcomes) != 2 {
		t.Errorf("the cuts ended in the formats %v", outcomes)
	}

	putBack()
	r.Settle()
	wantFormat(r, meta.Format2)
}

// wantNoRecordAheadOfItsLabel opens the disks that an older release would accept, by themselves.
func wantNoRecordAheadOfItsLabel(r *Rig) {
	r.T.Helper()
	old := r.On(r.Rack.Kill())
	defer old.Abandon()
	formats := labelFormats(old)
	for path, format := range formats {
		if format > meta.Format1 {
			old.Rack.Pull(path)
		}
	}
	if !slices.ContainsFunc(old.Options.Paths, func(path string) bool { return formats[path] == meta.Format1 }) {
		return
	}
	old.Options.ReadOnly = true
	if old.Open().Pool.DB.Format() != meta.Format1 {
		r.T.Fatalf("disks with labels of format 1 hold a newer journal: %v", formats)
	}
}
