package trash

import (
	"slices"
	"strings"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// shortLife is the age below which a deleted file may be taken for a program's scratch.
const shortLife = time.Minute

var (
	temporaryPrefixes = []string{"~$", ".~", ".#", ".nfs", ".goutputstream-"}
	temporarySuffixes = []string{".tmp", ".temp", ".part", ".partial", ".crdownload", ".!qb", ".swp", ".swx", ".lock", "-journal", "-wal", "-shm"}
)

func hasTemporaryName(name string) bool {
	name = strings.ToLower(name)
	return slices.ContainsFunc(temporaryPrefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) }) ||
		slices.ContainsFunc(temporarySuffixes, func(suffix string) bool { return strings.HasSuffix(name, suffix) })
}

// isYoung also looks at the mtime, since a file that has just been moved in from elsewhere is as old as that says.
func isYoung(n *meta.Inode, now meta.Time) bool {
	return now.Time().Sub(n.Btime.Time()) < shortLife && now.Time().Sub(n.Mtime.Time()) < shortLife
}

// isTemporary holds for what is not kept at all. Most of it is then never written to the disks.
func isTemporary(name string, n *meta.Inode, now meta.Time) bool {
	return !n.IsDir() && isYoung(n, now) && hasTemporaryName(name)
}

// queueFor sorts out what is kept, but must not push anything else out of the trash.
func (b *Bin) queueFor(name string, n *meta.Inode, now meta.Time) meta.TrashQueue {
	switch {
	case n.Flags&meta.TrashedFrom != 0: // a directory must outlast what was in it
		return meta.MainQueue
	case n.IsFile() && n.Size == 0, hasTemporaryName(name), isYoung(n, now) && !b.mayBeVideo(n):
		return meta.ScratchQueue
	}
	return meta.MainQueue
}

func (b *Bin) mayBeVideo(n *meta.Inode) bool {
	return n.IsFile() && n.Flags&meta.NotVideo == 0 && (n.Mapped > 0 || b.parts.Scanning(n.Ino))
}

// actualOverhead includes the padding, and the cost of being narrow. It is 0 for a stripe that is still being written.
func actualOverhead(s meta.Stripe) float64 {
	if !s.Placed() {
		return 0
	}
	return float64(s.ShardSize()*int64(len(s.Disks))) / float64(max(1, s.Length))
}

// weigh estimates from a file's first extents, so that a deletion takes no longer for a large file.
func (b *Bin) weigh(tx *meta.Tx, n *meta.Inode) meta.Weight {
	const (
		sampled = 64
		// small files are taken to be cold, which spares an `rm -r` two lookups for each.
		small = 256 << 10
	)
	if !n.IsFile() {
		return meta.Weight{}
	}
	disks := b.parts.Store.Writable()
	overhead := func(class meta.Class) float64 { return b.parts.Rules.Protection(class).Overhead(disks) }
	w := meta.Weight{Data: min(n.Size, n.Data+b.parts.DirtyBytes(n.Ino))}
	if n.Data < small {
		w.Stored = int64(float64(w.Data) * overhead(meta.Class{Tier: meta.Cold}))
		return w
	}
	var seen, delta, stored float64
	add := func(bytes int64, in meta.Stripe) {
		// Bytes that clones share are freed only with the last of them.
		own := float64(bytes) * min(1, float64(in.Length)/float64(max(1, in.Live)))
		if in.Class == (meta.Class{Tier: meta.Delta}) {
			delta += own
		} else {
			stored += own * max(overhead(in.Class), actualOverhead(in))
		}
	}
	count := 0
	for e := range tx.Extents(n, 0, n.Mapped) {
		if l := tx.Locate(e); e.Kind == meta.Plain || e.Kind == meta.Split {
			seen += float64(e.Data.Len + e.Delta.Len)
			add(e.Data.Len, l.DataIn)
			add(e.Delta.Len, l.DeltaIn)
		}
		count++
		if count == sampled {
			break
		}
	}
	scale := float64(w.Data) / max(1, seen)
	w.Delta = int64(delta * scale)
	w.Stored = int64(stored*scale + float64(tx.SketchSize(n.Ino))*overhead(meta.Class{Tier: meta.Key}))
	return w
}
