package tiering

import (
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
)

const temperatureFlags = meta.Heated | meta.PinnedHot

// FollowsHeat reports whether use decides n's temperature, and not its policy, its home or its being a video.
func (r *Rules) FollowsHeat(tx *meta.Tx, n *meta.Inode) bool {
	if !n.IsFile() || n.Links == 0 || n.Flags&meta.Gathered != 0 || IsVideo(tx, n) {
		return false
	}
	t := r.Target(tx, n)
	return t.Temperature == policy.Follow && t.Placement != policy.Home
}

// temperature returns the flags that n's policy leaves it with. One that has just been pinned is heated if it fits.
func temperature(tx *meta.Tx, n *meta.Inode, t Target, fits bool) meta.Flags {
	was := n.Flags & temperatureFlags
	switch {
	case n.Links == 0 || t.Temperature == policy.Cold || t.Placement == policy.Home || IsVideo(tx, n) && !t.CopiesVideos():
		return 0
	case t.Temperature == policy.Hot && was&meta.PinnedHot == 0 && fits:
		return meta.Heated | meta.PinnedHot
	case t.Temperature == policy.Hot:
		return was | meta.PinnedHot
	case was&meta.PinnedHot != 0:
		return 0
	}
	return was
}

// ApplyPin brings a file's temperature into line with its policy, and returns its target then. hotRoom is asked,
// if need be, how many more bytes may become hot.
func (r *Rules) ApplyPin(tx *meta.Tx, n *meta.Inode, hotRoom func() int64) Target {
	t := r.Target(tx, n)
	flags := temperature(tx, n, t, t.Temperature == policy.Hot && n.Data <= hotRoom())
	if flags == n.Flags&temperatureFlags {
		return t
	}
	// A split video keeps none of its bytes in copies, so it has none to move.
	changesTier := (flags^n.Flags)&meta.Heated != 0
	if changesTier && (t.Exact || !IsVideo(tx, n)) {
		requeue(tx, n)
	}
	tx.SetTemperature(n, flags)
	tx.PutInode(n)
	return r.Target(tx, n)
}

// SetHeated says whether a file should be copies or coded, and queues it.
func (q *Queue) SetHeated(tx *meta.Tx, n *meta.Inode, heated bool) {
	flags := n.Flags & meta.PinnedHot
	if heated {
		flags |= meta.Heated
	}
	tx.SetTemperature(n, flags)
	tx.PutInode(n)
	if n.Data > 0 {
		requeue(tx, n)
		tx.OnSuccess(q.Grown.Raise)
	}
}
