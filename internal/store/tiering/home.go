package tiering

import (
	"path"
	"strings"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

const (
	// MinAtHome is the least that is worth shards of its own, each of which has a header.
	MinAtHome = 32 << 10
	// minUnsplitFilm is the size from which a file in a video container counts as a film, although it is not split.
	// A smaller one may well be music.
	minUnsplitFilm = 64 << 20
	maxSidecar     = 16 << 20
)

// Wish says where a file's bytes should lie.
type Wish uint8

// BesideFilm is the home of a film in the same folder, if there is one.
const (
	Striped Wish = iota
	AtHome
	BesideFilm
)

// Wish returns where n should lie, if there is room.
func (r *Rules) Wish(tx *meta.Tx, n *meta.Inode, t Target) Wish {
	switch {
	case !r.AllowsHomes() || !n.IsFile() || n.Home == (meta.Link{}) || t.Heated || t.Placement == policy.Striped:
		return Striped
	case t.Placement != policy.Home && !r.VideosAtHome():
		return Striped
	case n.Data <= maxSidecar && SidecarKind(tx.Name(n.Home)) != NoSidecar && !IsVideo(tx, n):
		return BesideFilm
	case n.Data >= MinAtHome && (t.Placement == policy.Home || IsFilm(tx, n)):
		return AtHome
	}
	return Striped
}

// IsFilm reports whether a pool with home disks keeps n on one.
func IsFilm(tx *meta.Tx, n *meta.Inode) bool {
	return IsVideo(tx, n) || n.Flags&meta.HasVideo != 0 && n.Data >= minUnsplitFilm
}

// QueueIfAway has a file looked at for gathering or spreading, unless it is plain that it lies as it should.
func (r *Rules) QueueIfAway(tx *meta.Tx, n *meta.Inode) {
	gathered := n.Flags&meta.Gathered != 0
	if !n.IsFile() || n.Links == 0 || !gathered && !r.VideosAtHome() && !tx.HasPolicies() {
		return
	}
	wish := r.Wish(tx, n, r.Target(tx, n))
	if wish == BesideFilm || gathered != (wish == AtHome) {
		tx.SetGatherQueued(n.Ino, true)
	} else if !gathered {
		tx.SetGatherQueued(n.Ino, false)
	}
}

// Sidecar is a kind of small file that players open together with a film.
type Sidecar uint8

// A Picture belongs to a film only if it is named after it, since a folder of photos may have a video too.
const (
	NoSidecar Sidecar = iota
	Companion
	Picture
)

// SidecarKind judges a file by its name.
func SidecarKind(name string) Sidecar {
	extension := path.Ext(name)
	switch strings.ToLower(extension) {
	case ".srt", ".sub", ".idx", ".ass", ".ssa", ".vtt", ".smi", ".sup", ".nfo", ".edl", ".bif":
		return Companion
	case ".jpg", ".jpeg", ".png", ".webp", ".tbn":
		stem := strings.TrimRight(strings.ToLower(strings.TrimSuffix(name, extension)), "0123456789")
		for _, word := range [...]string{"cover", "poster", "folder", "fanart", "backdrop", "banner", "logo", "thumb", "landscape", "clearart"} {
			if strings.HasSuffix(stem, word) {
				return Companion
			}
		}
		return Picture
	}
	return NoSidecar
}

// WindowLimit returns the most of a video that one split extent may hold, since its pieces are never cut.
func (r *Rules) WindowLimit(space stripe.Space) int64 {
	if r.VideosAtHome() {
		return min(space.Stripe/2, space.HomeShard)
	}
	return space.Stripe / 2
}
