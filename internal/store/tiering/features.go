package tiering

import (
	"time"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// features are the pool's settings, as far as its scheme and format allow them. An upgrade changes them.
type features struct {
	format      meta.Format
	spareParity bool
	// sets says that files may be gathered, and videosAtHome that videos are unless their policy says otherwise.
	sets, videosAtHome bool
	trash              time.Duration
}

// IsFlexible holds where a parity shard can be dropped, and any disk may take any shard. Spare parity and home disks
// need that.
func IsFlexible(s coder.Scheme) bool { return s.Kind == coder.RS && s.Layout == coder.Spread }

func featuresOf(config meta.Config) features {
	isOn := func(setting *bool) bool { return setting != nil && *setting }
	flexible := IsFlexible(config.Scheme())
	sets := flexible && config.Version() >= meta.Format2
	f := features{format: config.Version(), spareParity: flexible && isOn(config.SpareParity), sets: sets, videosAtHome: sets && isOn(config.Homes)}
	if config.Trash != nil && config.Version() >= meta.Format2 {
		f.trash = *config.Trash
	}
	return f
}

// SetFeatures makes the rules follow a configuration's settings.
func (r *Rules) SetFeatures(config meta.Config) { r.features.Store(new(featuresOf(config))) }

// HasSpareParity reports whether the pool spends free room on parity.
func (r *Rules) HasSpareParity() bool { return r.features.Load().spareParity }

// AllowsHomes reports whether any file may be kept on one disk.
func (r *Rules) AllowsHomes() bool { return r.features.Load().sets }

// VideosAtHome reports whether videos are kept on one disk each, unless their policy says otherwise.
func (r *Rules) VideosAtHome() bool { return r.features.Load().videosAtHome }

// TrashTime returns how long deleted files are kept.
func (r *Rules) TrashTime() time.Duration { return r.features.Load().trash }

// Configure stores a configuration, and has the files follow its settings.
func (q *Queue) Configure(tx *meta.Tx, config meta.Config) {
	before, after := featuresOf(tx.Config()), featuresOf(config)
	tx.SetConfig(config)
	tx.OnSuccess(func() { q.rules.SetFeatures(config) })
	if before.videosAtHome != after.videosAtHome || before.sets && !after.sets || before.sets != after.sets && tx.HasPolicies() {
		q.reapply(tx, tx.NeedInode(meta.Root))
	}
}
