package gather

import (
	"unicode/utf8"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

// Hindrance says why no file is gathered for now. It is empty if they are.
type Hindrance string

const (
	diskMissing  Hindrance = "a disk is missing"
	diskLeaving  Hindrance = "a disk is being removed"
	driveFailing Hindrance = "a drive is failing"
	remoteDisk   Hindrance = "the pool has a disk that is not local"
	singleDisk   Hindrance = "the pool has only one disk"
)

func (p *Parts) hindrance() Hindrance {
	if p.DiskMissing() {
		return diskMissing
	}
	for _, m := range p.Members.All() {
		if m.Role == meta.Draining {
			return diskLeaving
		} else if m.Role == meta.Active && disks.IsRemote(m.Path) {
			return remoteDisk
		}
	}
	switch {
	case len(p.FailingDrives()) > 0:
		return driveFailing
	case p.Store.Writable() < 2:
		return singleDisk
	}
	return ""
}

// Describe adds a file's home to an Info, or why a file that should have one has none.
func (j *Job) Describe(ino meta.Ino, info *fileinfo.Info) {
	p := &j.parts
	open, hindrance, all := p.IsOpenForWriting(ino), p.hindrance(), p.Members.All()
	_ = p.DB.View(func(tx *meta.Tx) error { // the rest of the Info has met any error before
		n := tx.Inode(ino)
		if n == nil {
			return nil
		}
		home, atHome := tx.HomeOf(n)
		if !atHome || p.Files.HasDirty(ino) {
			info.StripedReason = p.whyStriped(tx, n, open, hindrance)
			return nil
		}
		for _, m := range all {
			if m.ID == home {
				info.Home = m.Path
			}
		}
		return nil
	})
	if !utf8.ValidString(info.Home) {
		info.HomeBytes = []byte(info.Home)
	}
}

func (p *Parts) whyStriped(tx *meta.Tx, n *meta.Inode, open bool, hindrance Hindrance) string {
	target := p.Rules.Target(tx, n)
	wish := p.Rules.Wish(tx, n, target)
	asked := target.Placement == policy.Home || p.Rules.VideosAtHome() && tiering.IsFilm(tx, n)
	heldUp := wish == tiering.BesideFilm && tx.GatherObstacle(n.Ino) != meta.NoObstacle
	switch {
	case !p.Rules.AllowsHomes() || n.Links == 0 || !asked && !heldUp:
		return ""
	case target.Placement == policy.Striped:
		return "its policy is striped"
	case target.Heated:
		return "it is kept as copies"
	case wish == tiering.Striped || tx.GatherObstacle(n.Ino) == meta.TooShort:
		return "a home would cost room, since it is so small"
	case open || p.isChanging(tx, n.Ino):
		return "it is being written"
	case hindrance != "":
		return string(hindrance)
	case tx.GatherObstacle(n.Ino) == meta.NoPartners:
		return "a home would cost room, since the other disks have too few films to share parity with"
	case tx.GatherObstacle(n.Ino) == meta.NoRoom:
		return "the pool is too full to move it"
	}
	switch f := p.survey(tx, n); {
	case f.damaged:
		return "it is damaged"
	case f.sparse:
		return "it has holes, as a download in progress does"
	case f.size == 0 && !tx.GatherQueued(n.Ino):
		return "it shares bytes with a file on another disk"
	}
	return "it waits for the pool to be quiet"
}
