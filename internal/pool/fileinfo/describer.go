package fileinfo

import (
	"cmp"
	"slices"
	"sync"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/video/conceal"
)

// maxRanges keeps an Info within what an extended attribute can hold.
const maxRanges = 1000

// Parts are what a Describer asks.
type Parts struct {
	DB     *meta.DB
	Store  *stripe.Store
	Rules  *tiering.Rules
	Files  *content.Reader
	Memory content.Memory
	Heat   func(heat.ID) heat.Reading
	// Damage finds the frames that a video has lost.
	Damage func(meta.Ino) (*conceal.Damage, error)
}

// Describer describes the files of one pool.
type Describer struct {
	parts Parts

	mu         sync.Mutex
	extensions []func(meta.Ino, *Info)
}

// New returns a Describer.
func New(parts Parts) *Describer { return &Describer{parts: parts} }

// Extend names a function that adds what only a background job knows of a file.
func (d *Describer) Extend(add func(meta.Ino, *Info)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.extensions = append(d.extensions, add)
}

// Describe reports on a regular file. With damage, it also says which frames of an approximate video are so.
func (d *Describer) Describe(ino meta.Ino, damage bool) (Info, error) {
	info := Info{Class: "cold", State: content.Exact, Tiers: []TierInfo{}}
	dirty, err := d.addInode(ino, &info)
	if err == nil {
		err = d.addTiers(ino, dirty, &info)
	}
	if err == nil && info.Class == "video" {
		err = d.addSketch(ino, &info)
	}
	if err != nil {
		return info, err
	}
	if info.Reason == tiering.ReasonExact && info.Class == "cold" {
		info.Class = "video"
	}
	reading := d.parts.Heat(heat.ID(ino))
	info.Heat, info.Uses = reading.Frequency, reading.Uses
	d.mu.Lock()
	extensions := d.extensions
	d.mu.Unlock()
	for _, add := range extensions {
		add(ino, &info)
	}
	if damage && info.State == content.Approximate {
		err = d.addDamage(ino, &info)
	}
	return info, err
}

// addInode returns the runs that are in memory. Their bytes must not be read.
func (d *Describer) addInode(ino meta.Ino, info *Info) (dirty buffer.Runs, err error) {
	err = d.parts.DB.View(func(tx *meta.Tx) error {
		n, err := tx.Regular(ino)
		if err != nil {
			return err
		}
		dirty = slices.Clone(d.parts.Memory.Runs(ino, 0, meta.MaxSize))
		target := d.parts.Rules.Target(tx, n)
		_, queued := tx.Job(ino)
		_, walking := tx.NextWalk()
		info.Size = n.Size
		info.Pending = queued || len(dirty) > 0 || walking && d.parts.Rules.Misplaced(tx, n, target)
		info.Policy = policy.Policy{Settings: target.Settings, Key: target.KeyRanges}.String()
		info.Restored = n.Flags&meta.Restored != 0
		if v := tx.Video(n); v != nil {
			info.Container, info.Reason, info.Frames = v.Container, v.Reason, v.Frames
		}
		return nil
	})
	return dirty, err
}

func (d *Describer) addTiers(ino meta.Ino, dirty buffer.Runs, info *Info) error {
	for _, r := range dirty {
		d.count(info, meta.Stripe{}, int64(len(r.Data)), int64(len(r.Data)))
	}
	counted := int64(0)
	err := d.parts.Files.Walk(ino, 0, meta.MaxSize, func(l meta.Located) error {
		// Bytes may be sealed or moved during the walk, and must count once all the same.
		from := max(counted, l.Off)
		bytes := l.End() - from
		for _, r := range dirty.Within(from, l.End()) {
			bytes -= min(r.End(), l.End()) - max(r.Off, from)
		}
		counted = l.End()
		info.State = info.State.Worse(d.parts.Files.ExtentState(l))
		switch {
		case l.Kind == meta.Split:
			delta := l.Delta.Len * bytes / l.Window.Len
			d.count(info, l.DataIn, bytes-delta, l.Data.Len)
			d.count(info, l.DeltaIn, delta, l.Delta.Len)
			info.Class = "video"
		case l.Kind != meta.Hole:
			d.count(info, l.DataIn, bytes, bytes)
			if l.DataIn.Class.Tier == meta.Hot {
				info.Class = "hot"
			}
		}
		return nil
	})
	slices.SortStableFunc(info.Tiers, func(a, b TierInfo) int { return cmp.Compare(b.Name, a.Name) })
	return err
}

// count adds some of a file's bytes, which take up so many of a stripe's.
func (d *Describer) count(info *Info, in meta.Stripe, bytes, stripeBytes int64) {
	spec, stored := in.Guard().Code, in.RoomFor(stripeBytes)
	if !in.Placed() {
		p := d.parts.Rules.ForNew(in.Class)
		p = p.Raised(p.Level)
		spec = p.Scheme.Spec(p.Role, max(1, d.parts.Store.Writable()))
		stored = stripeBytes * int64(spec.Shards()) / int64(spec.Data)
	}
	info.addTier(in.Class.Tier, spec.Tolerance(), bytes)
	if in.Class.Tier == meta.Delta && d.parts.Rules.HasSpareParity() {
		info.mergeTier(meta.Delta)
	}
	info.StoredBytes += stored
}

func (d *Describer) addSketch(ino meta.Ino, info *Info) (err error) {
	info.Sketch, err = meta.Read(d.parts.DB, func(tx *meta.Tx) *SketchInfo {
		sketch := &SketchInfo{State: Waiting}
		if record := tx.Sketch(ino); record != nil && !tx.SketchQueued(ino) {
			sketch.State = Ready
			if record.Omitted != "" {
				sketch.State, sketch.Reason = Omitted, record.Omitted
			}
		}
		if n := tx.Inode(ino.Sketch()); n != nil {
			sketch.Bytes = n.Size
			for e := range tx.Extents(n, 0, n.Size) {
				sketch.StoredBytes += tx.Locate(e).DataIn.RoomFor(e.Len)
			}
		}
		return sketch
	})
	if err == nil {
		info.StoredBytes += info.Sketch.StoredBytes
	}
	return err
}

func (d *Describer) addDamage(ino meta.Ino, info *Info) error {
	found, err := d.parts.Damage(ino)
	if err != nil {
		return err
	}
	share := max(0, 1-float64(found.Inexact())/float64(max(1, info.Frames)))
	info.ExactShare = &share
	for _, r := range found.Ranges() {
		if len(info.Approximate) == maxRanges {
			info.Approximate[maxRanges-1].To = r.To.Seconds()
		} else {
			info.Approximate = append(info.Approximate, TimeRange{r.From.Seconds(), r.To.Seconds()})
		}
	}
	return nil
}
