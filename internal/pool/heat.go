package pool

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
)

// heatState is what the pool keeps in memory about temperature and policy.
type heatState struct {
	counting atomic.Pointer[Counting]
	beat     atomic.Int64

	mu   sync.Mutex
	open map[*Use]struct{}

	reapplying atomic.Bool
	urgent     []meta.Ino // guarded by the metadata's lock
}

// Counting says where uses are counted.
type Counting struct {
	Table *heat.Table
	Now   func() time.Time
	// NewFilesHot makes files hot from their creation.
	NewFilesHot bool
}

// Count starts the counting of uses.
func (p *Pool) Count(c Counting) { p.heat.counting.Store(&c) }

// HeatLimit returns how many files a heat table may hold within the memory budget.
func (p *Pool) HeatLimit() int { return int(p.opts.Memory / 6 / heat.BytesPerFile) }

// Use is a program's use of a file that it has open. It is nil if nothing is counted.
type Use struct {
	pool *Pool
	ino  meta.Ino

	mu     sync.Mutex
	handle heat.Handle
	seen   int64 // the last beat with a sign of life
}

// BeginUse counts an open, unless that created the file.
func (p *Pool) BeginUse(ino meta.Ino, created bool) *Use {
	h := &p.heat
	c := h.counting.Load()
	if c == nil {
		return nil
	} else if !created {
		c.Table.Use(heat.ID(ino), c.Now())
	}
	u := &Use{pool: p, ino: ino, seen: h.beat.Load()}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.open == nil {
		h.open = map[*Use]struct{}{}
	}
	h.open[u] = struct{}{}
	return u
}

// At notes a read or write.
func (u *Use) At(off int64) {
	if u == nil {
		return
	}
	h := &u.pool.heat
	u.mu.Lock()
	u.seen = h.beat.Load()
	again := u.handle.Request(u.seen, off)
	u.mu.Unlock()
	if c := h.counting.Load(); again {
		c.Table.Use(heat.ID(u.ino), c.Now())
	}
}

// End notes that the file was closed.
func (u *Use) End() {
	if u != nil {
		u.pool.heat.mu.Lock()
		defer u.pool.heat.mu.Unlock()
		delete(u.pool.heat.open, u)
	}
}

// Beat ends one of a slice's beats. A file that was open and silent throughout may be idle, or be read from the
// kernel's cache; it is dropped from there, so that a reader shows itself.
func (p *Pool) Beat() {
	h := &p.heat
	ended, heard := h.beat.Add(1)-1, map[meta.Ino]bool{}
	h.mu.Lock()
	for u := range h.open {
		u.mu.Lock()
		heard[u.ino] = heard[u.ino] || u.seen >= ended
		u.mu.Unlock()
	}
	h.mu.Unlock()
	p.damage.mu.Lock()
	drop := p.damage.drop
	p.damage.mu.Unlock()
	for ino, heard := range heard {
		if !heard && drop != nil && p.followsHeat(ino) {
			drop(ino)
		}
	}
}

func (p *Pool) followsHeat(ino meta.Ino) (follows bool) {
	_ = p.DB.View(func(tx *meta.Tx) error { // a failure only leaves a use uncounted
		n := tx.Inode(ino)
		follows = n != nil && p.FollowsHeat(tx, n)
		return nil
	})
	return follows
}

// FollowsHeat reports whether use decides n's temperature.
func (p *Pool) FollowsHeat(tx *meta.Tx, n *meta.Inode) bool {
	return n.IsFile() && n.Links > 0 && !IsVideo(tx, n) && p.Due(tx, n).Temperature == policy.Follow
}

// heatNew gives a file that has just been made the top rank, if that is wanted. The caller puts n.
func (p *Pool) heatNew(tx *meta.Tx, n *meta.Inode) {
	if c := p.heat.counting.Load(); c != nil && c.NewFilesHot && n.IsFile() {
		tx.SetTemperature(n, meta.Heated)
		tx.OnSuccess(func() { c.Table.RankFirst(heat.ID(n.Ino)) })
	}
}

// SetHeated makes a file due copies, or a code again, and queues it.
func (p *Pool) SetHeated(tx *meta.Tx, n *meta.Inode, heated bool) {
	flags := n.Flags & meta.PinnedHot
	if heated {
		flags |= meta.Heated
	}
	tx.SetTemperature(n, flags)
	tx.PutInode(n)
	if n.Data > 0 {
		requeue(tx, n)
		tx.OnSuccess(p.Changed.Raise)
	}
}

// temperature returns the flags that n's policy leaves it with. One that has just been pinned is heated if it fits.
func temperature(tx *meta.Tx, n *meta.Inode, d Due, fits bool) meta.Flags {
	was := n.Flags & (meta.Heated | meta.PinnedHot)
	switch {
	case n.Links == 0 || d.Temperature == policy.Cold || IsVideo(tx, n) && !d.CopiesVideos():
		return 0
	case d.Temperature == policy.Hot && was&meta.PinnedHot == 0 && fits:
		return meta.Heated | meta.PinnedHot
	case d.Temperature == policy.Hot:
		return was | meta.PinnedHot
	case was&meta.PinnedHot != 0:
		return 0
	}
	return was
}

// Pin brings a file's temperature into line with its policy, and returns what it is then due.
func (p *Pool) Pin(tx *meta.Tx, n *meta.Inode) Due {
	d := p.Due(tx, n)
	flags := temperature(tx, n, d, d.Temperature == policy.Hot && n.Data <= p.HotRoom())
	if flags == n.Flags&(meta.Heated|meta.PinnedHot) {
		return d
	}
	// A video keeps none of its bytes in copies, so it has none to move.
	if moves := (flags^n.Flags)&meta.Heated != 0; moves && (d.Exact || !IsVideo(tx, n)) {
		requeue(tx, n)
	}
	tx.SetTemperature(n, flags)
	tx.PutInode(n)
	return p.Due(tx, n)
}

// HotRoom returns how many more bytes may become hot. It is negative once the pool is nearly full, by the bytes
// that must cool; just short of that it is zero, so that files do not flap.
func (p *Pool) HotRoom() int64 {
	space, disks := p.Space(), p.Store.Writable()
	overhead := func(tier meta.Tier) float64 { return meta.Class{Tier: tier}.Protection(p.scheme).Overhead(disks) }
	cost, low := overhead(meta.Hot)/overhead(meta.Cold), min(space.Total/10, 64<<30)
	if space.Free < low && cost > 1 {
		return int64(float64(space.Free-low)/(cost-1)) - 1
	}
	return int64(float64(max(0, space.Free-low*3/2)) / cost)
}

// HeatInfo is the part of an Info about temperature and policy.
type HeatInfo struct {
	// Heat is the file's uses in a slice, averaged up to the last one's end, and Uses are those since.
	Heat   float64 `json:"heat"`
	Uses   int     `json:"uses"`
	Policy string  `json:"policy"`
}

func (p *Pool) addHeatInfo(ino meta.Ino, info *Info) error {
	if c := p.heat.counting.Load(); c != nil {
		r := c.Table.Read(heat.ID(ino))
		info.Heat, info.Uses = r.Frequency, r.Uses
	}
	if info.Reason == ReasonExact && info.Class == "cold" {
		info.Class = "video"
	}
	return p.DB.View(func(tx *meta.Tx) error {
		n, err := inode(tx, ino)
		if err != nil {
			return err
		}
		d := p.Due(tx, n)
		info.Policy = policy.Policy{Settings: d.Settings, Key: d.KeyRanges}.String()
		if _, walking := tx.NextWalk(); walking && p.misplaced(tx, n, d) {
			info.Pending = true
		}
		return nil
	})
}
