// Package fileinfo describes how a file is stored, for `apprfs info` and the attributes that any user may read.
// It changes nothing, and reads from the disks only to say when an approximate video is so.
package fileinfo

import (
	"math"
	"slices"

	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// Info is what `apprfs info` reports.
type Info struct {
	Path        string        `json:"path"`
	Size        int64         `json:"size"`
	StoredBytes int64         `json:"stored_bytes"`
	Class       string        `json:"class"`
	State       content.State `json:"state"`
	Tiers       []TierInfo    `json:"tiers"`
	Container   string        `json:"container,omitempty"`
	// Reason says why a file in a video container is not split.
	Reason string `json:"reason,omitempty"`
	// Home is the path of the one disk that holds the file. StripedReason says why a file that should have one has none.
	Home          string `json:"home,omitempty"`
	StripedReason string `json:"striped_reason,omitempty"`
	// HomeBytes is set if Home is not UTF-8.
	HomeBytes []byte `json:"home_bytes,omitempty"`
	// Pending says that background work has yet to look at the file's last changes.
	Pending bool  `json:"pending,omitempty"`
	Frames  int64 `json:"frames,omitempty"`
	// ExactShare is the share of an approximate video's frames that decode exactly, and Approximate when the
	// others are shown.
	ExactShare  *float64    `json:"exact_share,omitempty"`
	Approximate []TimeRange `json:"approximate,omitempty"`
	VideoInfo
	HeatInfo
}

// TierInfo is a file's bytes in one tier, at one parity.
type TierInfo struct {
	Name   string `json:"name"`
	Bytes  int64  `json:"bytes"`
	Parity int    `json:"parity"`
}

// TimeRange is a stretch of playback, in seconds.
type TimeRange struct {
	From float64 `json:"from"`
	To   float64 `json:"to"`
}

// HeatInfo is the part of an Info about temperature and policy.
type HeatInfo struct {
	// Heat is the file's uses in a slice, averaged up to the last one's end, and Uses are those since.
	Heat   float64 `json:"heat"`
	Uses   int     `json:"uses"`
	Policy string  `json:"policy"`
}

// VideoInfo is the part of an Info about sketches and restored videos.
type VideoInfo struct {
	// Sketch is nil unless the file is a split video.
	Sketch *SketchInfo `json:"sketch,omitempty"`
	// RestoredCopy is nil unless the file is approximate.
	RestoredCopy *CopyInfo `json:"restored_copy,omitempty"`
	// Restored says that the file is a restored copy that was adopted: some of its frames are redrawn.
	Restored bool `json:"restored,omitempty"`
}

// Stage says how far the making of a sketch or a restored copy has got.
type Stage string

// The stages.
const (
	Waiting Stage = "waiting"
	Ready   Stage = "ready"
	Omitted Stage = "none"
	Failed  Stage = "failed"
)

// SketchInfo describes a sketch. Its bytes are in no tier of the file's, but its stored bytes count as the file's.
type SketchInfo struct {
	State       Stage  `json:"state"`
	Reason      string `json:"reason,omitempty"`
	Bytes       int64  `json:"bytes"`
	StoredBytes int64  `json:"stored_bytes"`
}

// CopyInfo describes a restored copy.
type CopyInfo struct {
	State  Stage  `json:"state"`
	Reason string `json:"reason,omitempty"`
	// Caveats say how a ready copy differs from the original, besides in its lost pictures.
	Caveats []string `json:"caveats,omitempty"`
}

// Brief keeps a failure short enough for the extended attribute that carries an Info.
func Brief(err error) string {
	text := err.Error()
	return text[:min(len(text), 500)]
}

func (info *Info) addTier(tier meta.Tier, parity int, bytes int64) {
	i := slices.IndexFunc(info.Tiers, func(t TierInfo) bool { return t.Name == tier.String() && t.Parity == parity })
	if i >= 0 {
		info.Tiers[i].Bytes += bytes
	} else if bytes > 0 {
		info.Tiers = append(info.Tiers, TierInfo{tier.String(), bytes, parity})
	}
}

// mergeTier leaves one entry for a tier, with the least parity of its bytes.
func (info *Info) mergeTier(tier meta.Tier) {
	all := TierInfo{Name: tier.String(), Parity: math.MaxInt}
	info.Tiers = slices.DeleteFunc(info.Tiers, func(t TierInfo) bool {
		if t.Name == all.Name {
			all.Bytes += t.Bytes
			all.Parity = min(all.Parity, t.Parity)
		}
		return t.Name == all.Name
	})
	info.addTier(tier, all.Parity, all.Bytes)
}
