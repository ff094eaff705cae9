package control

import (
	"fmt"
	"strings"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/smart"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend"
	"github.com/apprfs/apprfs/internal/tend/gather"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// PoolState is the health of a whole pool.
type PoolState string

// The states of a pool.
const (
	Healthy  PoolState = "healthy"
	Degraded PoolState = "degraded"
	Damaged  PoolState = "damaged"
)

// DiskState is the health of one member.
type DiskState string

// The states of a disk.
const (
	DiskOK     DiskState = "ok"
	Missing    DiskState = "missing"
	Failing    DiskState = "failing"
	Rebuilding DiskState = "rebuilding"
	Draining   DiskState = "draining"
)

// Status is what `apprfs status` reports.
type Status struct {
	State PoolState `json:"state"`
	// Summary answers "is my data safe?" in one sentence, and Next "what should I do?".
	Summary  string `json:"summary"`
	Next     string `json:"next_step,omitempty"`
	ReadOnly string `json:"read_only,omitempty"`
	// Unsaved says why changes are waiting in memory, if they cannot be saved.
	Unsaved string `json:"unsaved,omitempty"`

	MountPoint string `json:"mountpoint"`
	// Config is the file that the pool was mounted from, and Page the address of its status page.
	Config string `json:"config,omitempty"`
	Page   string `json:"page,omitempty"`
	// These are set for a path that is not UTF-8, as is a disk's PathBytes.
	MountPointBytes []byte `json:"mountpoint_bytes,omitempty"`
	ConfigBytes     []byte `json:"config_bytes,omitempty"`

	Pool        string `json:"pool"`
	Format      int    `json:"format"`
	Code        string `json:"code"`
	Layout      string `json:"layout"`
	Groups      int    `json:"groups,omitempty"`
	Parity      int    `json:"parity"`
	DeltaParity int    `json:"delta_parity"`

	TotalBytes int64 `json:"total_bytes"`
	FreeBytes  int64 `json:"free_bytes"`
	LowSpace   bool  `json:"low_space"`
	// SavedBytes is the disk space saved against giving every video frame the parity of a key frame.
	SavedBytes int64           `json:"saved_bytes"`
	Disks      []Disk          `json:"disks"`
	Domains    []Domain        `json:"domains"`
	Files      Files           `json:"files"`
	Tiers      []Tier          `json:"tiers"`
	Work       []schedule.Work `json:"work"`
	LastScrub  time.Time       `json:"last_scrub"`
	Trash      TrashStatus     `json:"trash"`
	SpareStatus
	VideoStatus
	HeatStatus
	Warnings []string `json:"warnings,omitempty"`
}

// Disk is one member.
type Disk struct {
	Path    string    `json:"path"`
	State   DiskState `json:"state"`
	Problem string    `json:"problem,omitempty"`
	Domain  string    `json:"domain,omitempty"`

	PathBytes []byte `json:"path_bytes,omitempty"`
	// Smart is what its drive says of itself.
	Smart smart.Health `json:"smart"`
	id    disks.ID

	// LatencyMillis is the recent time of a small request to a remote disk.
	LatencyMillis float64 `json:"latency_ms,omitempty"`
	// Errors counts bad reads since the disk was opened.
	Errors     int   `json:"errors"`
	TotalBytes int64 `json:"total_bytes"`
	FreeBytes  int64 `json:"free_bytes"`
	// Films counts the videos that have their home on it.
	Films     int64 `json:"films"`
	FilmBytes int64 `json:"film_bytes"`
}

// Files counts those that are not as they should be.
type Files struct {
	Degraded    int64 `json:"degraded"`
	Approximate int64 `json:"approximate"`
	Lost        int64 `json:"lost"`
	// WaitingForRoom are those whose policy asks for more protection than there is room for.
	WaitingForRoom int64 `json:"waiting_for_room,omitempty"`
	// Counting says that these figures are being brought up to date.
	Counting bool `json:"counting,omitempty"`
}

// Tier is the space and safety of one tier.
type Tier struct {
	Name        string `json:"name"`
	Bytes       int64  `json:"bytes"`
	StoredBytes int64  `json:"stored_bytes"`
	// MayFail is how many more disks its weakest stripe survives, or -1 if it has lost bytes.
	MayFail int `json:"may_fail"`
}

// Threshold is a share of a pool's size, or a number of bytes.
type Threshold struct {
	Share float64
	Bytes int64
}

// Of returns it in bytes.
func (t Threshold) Of(total int64) int64 { return t.Bytes + int64(t.Share*float64(total)) }

// Status describes the pool and its mount, without waking a disk.
func (d Daemon) Status() (Status, error) {
	s, err := StatusOf(d.Pool, d.Jobs)
	if err != nil {
		return s, err
	}
	s.MountPoint, s.LowSpace = d.MountPoint, s.ReadOnly == "" && s.FreeBytes < d.LowSpace.Of(s.TotalBytes)
	if s.LowSpace && s.Next == "" {
		s.Next = "The pool is nearly full. Delete files, or run: apprfs disk add MOUNTPOINT DISK"
		if s.FreeBytes == 0 {
			s.Next = "The pool is full. Delete files, or run: apprfs disk add MOUNTPOINT DISK"
		}
	}
	s.noteDrives(d.Drives)
	if d.Annotate != nil {
		d.Annotate(&s)
	}
	return s, nil
}

// StatusOf describes a pool, without waking a disk.
func StatusOf(p *pool.Pool, t *tend.Jobs) (Status, error) {
	p.Members.Check()
	census, err := t.Census.Counts()
	if err != nil {
		return Status{}, err
	}
	scheme, space := p.Scheme(), p.Available()
	s := Status{
		ReadOnly: p.ReadOnly, Pool: string(p.ID), Format: int(p.DB.Format()), Code: scheme.Kind.String(), Layout: scheme.Layout.String(),
		Groups: scheme.Groups, Parity: scheme.Parity, DeltaParity: scheme.DeltaParity,
		TotalBytes: space.Total, FreeBytes: space.Free, Work: t.Progress.Work(), Warnings: p.Members.Warnings(),
		Trash: trashStatusOf(p), VideoStatus: videoStatusOf(p, t), HeatStatus: heatStatusOf(p, t),
		Files: Files{
			Degraded: census.Degraded, Approximate: census.Approximate, Lost: census.Lost,
			WaitingForRoom: t.Retier.WaitingForRoom(), Counting: census.Stale,
		},
	}
	for _, m := range p.Members.All() {
		if m.Role != meta.Retired {
			s.Disks = append(s.Disks, describeDisk(m, t.Films.On(m.ID)))
		}
	}
	s.Domains = describeDomains(s.Disks, census.Domains)
	if halted := p.Members.Halted(); halted != nil && s.ReadOnly == "" {
		s.ReadOnly = halted.Error()
	}
	err = p.DB.View(func(tx *meta.Tx) error {
		s.LastScrub, s.Tiers = tx.Config().Scrubbed, nil
		counters := tx.Counters()
		counters.Tiers[meta.Cold].Live += counters.Inline
		for _, tier := range []meta.Tier{meta.Key, meta.Delta, meta.Cold, meta.Hot} {
			size := counters.Tiers[tier]
			s.Tiers = append(s.Tiers, Tier{tier.String(), size.Live, size.Stored, census.Margins[tier]})
		}
		delta, full := counters.Tiers[meta.Delta], meta.Class{Tier: meta.Key}.Protection(scheme).Overhead(len(p.Members.Active()))
		if scheme.DeltaParity < scheme.Parity {
			s.SavedBytes = max(0, int64(float64(delta.Live)*full)-delta.Stored)
		}
		return nil
	})
	kept := s.noteSpare(p, t.Spare)
	s.judge()
	if kept {
		s.Warnings = append(s.Warnings, spareKept)
	}
	s.noteUnchecked(census.Unchecked)
	s.judgeRoom(p.Commits.Unsaved(), p.Store.OutOfInodes())
	if p.Members.Deposed() != nil {
		s.State, s.Summary = Degraded, "Another writer has taken over the pool. This mount saves nothing more, and what it shows may be out of date."
		s.Next = "Unmount the pool here. Mount it again once the other writer has finished."
	}
	return s, err
}

func describeDisk(m members.Status, films gather.Films) Disk {
	d := Disk{Path: m.Path, State: DiskOK, Problem: m.Problem, Domain: m.Domain, id: m.ID, Films: films.Count, FilmBytes: films.Bytes}
	if !m.Disk.Readable() {
		d.State = Missing
		return d
	}
	usage := m.Disk.Usage()
	d.Domain = m.Disk.Domain()
	d.LatencyMillis = float64(m.Disk.Latency().Microseconds()) / 1000
	d.Errors = m.Disk.Errors()
	d.TotalBytes = usage.Total
	d.FreeBytes = usage.Free
	switch {
	case m.Role == meta.Draining:
		d.State = Draining
	case !m.Disk.Writable():
		d.State = Failing
	case m.Rebuilding:
		d.State = Rebuilding
	}
	return d
}

func (s *Status) judge() {
	var bad, rebuilding []Disk
	for _, d := range s.Disks {
		switch d.State {
		case Missing, Failing:
			bad = append(bad, d)
		case Rebuilding:
			rebuilding = append(rebuilding, d)
		}
	}
	switch {
	case s.Files.Approximate+s.Files.Lost > 0:
		s.State = Damaged
		s.Summary = "The pool is damaged: " + s.Files.damage() + "; every other file is exact."
		s.Next = "The damaged files become exact again if enough of the old disks return; " +
			"otherwise replace them from a backup. To list them, run: apprfs damaged MOUNTPOINT"
		if len(bad) > 0 {
			s.Next = fmt.Sprintf("Try to reconnect %s, which may make files exact again. Otherwise replace the disks but keep the old ones, "+
				"and replace the damaged files from a backup. To list them, run: apprfs damaged MOUNTPOINT", pathsOf(bad))
		}
	case len(bad) > 0:
		s.State = Degraded
		s.Summary = fmt.Sprintf("Every file is exact, but the pool is degraded, with %s out of %d missing or failing; %s.",
			count(int64(len(bad)), "disk"), len(s.Disks), s.margins())
		s.Next = fmt.Sprintf("Reconnect %s. If it is dead, mount an empty filesystem in its place, "+
			"or run: apprfs disk replace MOUNTPOINT OLD NEW", bad[0].Path)
	case len(rebuilding) > 0 || s.Files.Degraded > 0:
		s.State = Degraded
		s.Summary = fmt.Sprintf("Every file is exact, but the pool is degraded, with %s short of full protection; %s.",
			count(s.Files.Degraded, "file"), s.margins())
		s.Next = "Wait for the repair, or run apprfs settle to finish it now. If the pool stays degraded, the disks lack room: delete files or add a disk."
	default:
		s.State = Healthy
		s.Summary = fmt.Sprintf("The pool is healthy and every file is exact; %s.", s.margins())
	}
	// The last count may be from before the disks were lost, and must not promise what no longer holds.
	if lost := len(bad) + len(rebuilding); s.Files.Counting && s.State != Damaged && lost > 0 && s.Files.Degraded == 0 {
		s.Summary = fmt.Sprintf("The pool is degraded, with %s out of %d missing, failing or being rebuilt; its files are being checked.",
			count(int64(lost), "disk"), len(s.Disks))
	} else if s.Files.Counting && s.State != Damaged && len(bad) > s.DeltaParity {
		s.Summary = fmt.Sprintf("The pool is degraded, with %s out of %d missing or failing; damaged files are being counted.",
			count(int64(len(bad)), "disk"), len(s.Disks))
	}
}

func (f Files) damage() string {
	var parts []string
	if f.Approximate > 0 {
		parts = append(parts, count(f.Approximate, "video")+" with stand-ins for lost frames")
	}
	if f.Lost > 0 {
		parts = append(parts, count(f.Lost, "file")+" with lost data")
	}
	return strings.Join(parts, " and ")
}

func pathsOf(disks []Disk) string {
	var paths []string
	for _, d := range disks {
		paths = append(paths, d.Path)
	}
	return strings.Join(paths, ", ")
}

// margins says how many more disks may fail.
func (s *Status) margins() string {
	exact, frames := s.Parity, s.Parity
	for _, tier := range s.Tiers {
		if tier.Name == meta.Delta.String() {
			frames = tier.MayFail
		} else if tier.Bytes > 0 || tier.Name == meta.Cold.String() {
			exact = min(exact, tier.MayFail)
		}
	}
	if frames >= exact || frames < 0 {
		return count(int64(max(0, exact)), "more disk") + " may fail"
	}
	return fmt.Sprintf("%s may fail, or %d if videos are to stay exact", count(int64(exact), "more disk"), frames)
}

func count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
