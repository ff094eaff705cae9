package members

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/journal"
)

// Host is the pool, as its members need it.
type Host interface {
	// Commit makes the changes so far durable.
	Commit() error
	// DisksChanged is called, and must not block, when a disk has gone, failed, returned or joined.
	DisksChanged()
	// Sweep asks for the disks to be searched for stray shards.
	Sweep()
}

// Set is a pool's members and what is known of each.
type Set struct {
	opts  Options
	pool  disks.PoolID
	db    *meta.DB
	store *stripe.Store
	host  Host

	// changing serialises changes of membership, which wait for disks. It is taken before mu.
	changing sync.Mutex
	writing  bool
	// forced lets the pool be written without a majority.
	forced  atomic.Bool
	deposed atomic.Pointer[error]

	mu      sync.Mutex
	format  meta.Format
	members []meta.Member
	seats   map[disks.ID]*seat
	// failingDrives is replaced and never changed, since the store shares it.
	failingDrives map[disks.ID]bool
}

// seat is where a member is, or is expected.
type seat struct {
	path    string      // "" if it was not given
	disk    *disks.Disk // nil if it has not been found
	problem string      // what is at path instead
	since   time.Time   // when it stopped taking shards
	// A disk that relapses soon after its return has, for the repair delay, been away since wasAway.
	wasAway, returned time.Time
	relabel           bool
	// format is that of its label.
	format meta.Format
	// unlabelled says that the journal names this new member, but labelling its disk failed.
	unlabelled bool
	// enrolling is set from when the journal names a new member until it has a label.
	enrolling bool
	// The last look at path, if it timed out, and how many have in a row.
	hung      *probe
	hangs     int
	notBefore time.Time
}

// probation is how long a disk must work after its return before a failure counts as a new one.
const probation = 10 * time.Minute

func (st *seat) noteFailure() {
	switch {
	case !st.since.IsZero():
	case !st.wasAway.IsZero() && time.Since(st.returned) < probation:
		st.since = st.wasAway
	default:
		st.since = time.Now()
	}
}

// Match pairs what was found with the pool's members. It changes nothing, and takes over the disks.
func Match(f *Found, db *meta.DB, store *stripe.Store, host Host) (*Set, error) {
	s := &Set{opts: f.opts, pool: f.Pool, db: db, store: store, host: host, seats: map[disks.ID]*seat{}}
	err := db.View(func(tx *meta.Tx) error {
		config := tx.Config()
		s.members = config.Members
		s.format = config.Version()
		return nil
	})
	if err != nil {
		return nil, err
	}
	for _, m := range s.members {
		s.seats[m.ID] = &seat{problem: m.Path + " was not given in the mount command or configuration", since: time.Now()}
	}
	var strays []*probe
	for _, at := range f.paths {
		if f.isOurs(at) && s.seats[at.disk.ID] != nil {
			s.seat(at)
		} else {
			strays = append(strays, at)
			at.close()
		}
	}
	if err := s.expect(strays); err != nil {
		return nil, err
	}
	for _, m := range s.Active() {
		if m.Disk == nil {
			s.opts.Log.WithFields(logrus.Fields{"event": "disk-failed", "disk": m.Path}).Warn("a disk is missing: " + m.Problem)
		}
	}
	s.publish()
	return s, nil
}

// seat puts a labelled disk in its member's place.
func (s *Set) seat(at *probe) {
	s.mu.Lock()
	taken := &seat{path: at.path, disk: at.disk, relabel: !at.sound, format: meta.Format(at.label.Format)}
	s.format = max(s.format, taken.format)
	if before := s.seats[at.disk.ID]; before.disk != nil {
		taken.wasAway = before.since
		taken.returned = time.Now()
	}
	s.seats[at.disk.ID] = taken
	s.mu.Unlock()
	defer func() {
		s.noteDeposal(at.disk.Fault())
		s.mu.Lock()
		defer s.mu.Unlock()
		if !at.disk.Writable() { // it failed while the journal was being read
			taken.noteFailure()
		}
	}()
	at.disk.OnChange(func() {
		if s.noteDeposal(at.disk.Fault()) {
			return
		}
		s.mu.Lock()
		if st := s.seats[at.disk.ID]; st.disk == at.disk {
			st.noteFailure()
			st.hung, st.hangs = &probe{disk: at.disk, when: time.Now()}, 1
		}
		s.mu.Unlock()
		s.opts.Log.WithError(at.disk.Fault()).WithFields(logrus.Fields{"event": "disk-failed", "disk": at.path}).Error("a disk has failed")
		s.host.DisksChanged()
	})
}

// expect assigns the paths that hold no member to the members that were not found, their own paths first.
func (s *Set) expect(strays []*probe) error {
	take := func(at *probe, fits func(meta.Member) bool) bool {
		for _, m := range s.members {
			if st := s.seats[m.ID]; m.Role != meta.Retired && st.path == "" && fits(m) {
				st.path = at.path
				st.problem = at.problem()
				st.noteLook(at)
				return true
			}
		}
		return false
	}
	strays = slices.DeleteFunc(strays, func(at *probe) bool {
		return take(at, func(m meta.Member) bool { return disks.Same(m.Path, at.path) })
	})
	for _, at := range strays {
		foreign := at.err == nil && at.label.Pool != s.pool || errors.Is(at.err, disks.ErrOtherData)
		former := slices.ContainsFunc(s.members, func(m meta.Member) bool { return disks.Same(m.Path, at.path) })
		switch {
		case foreign && former:
			s.opts.Log.Warnf("%s, and is no longer a member; leave it out of the command or configuration", at.problem())
		case foreign:
			return errors.New(at.problem() + "; give only this pool's disks, or empty directories in place of lost ones")
		case at.err == nil:
			s.opts.Log.Warn(notAMember(at.path))
		case take(at, func(m meta.Member) bool { return m.Role == meta.Active }):
		case former:
			s.opts.Log.Warnf("%s is no longer a member; leave it out of the command or configuration", at.path)
		default:
			return fmt.Errorf("%s, and no disk of the pool is missing; to grow the pool, mount it and run: apprfs disk add MOUNTPOINT DISK", at.problem())
		}
	}
	return nil
}

// keepUntilExact ends any advice to empty a directory that may hold shards.
const keepUntilExact = "It may hold shards that are still needed, so keep it as it is until apprfs status shows every file as exact; then empty it to use it again"

func notAMember(path string) error {
	return fmt.Errorf("%s has this pool's label, but the disks that are present do not know it as a member. "+
		"Bring back any disk that is missing first. %s", path, keepUntilExact)
}

// publish tells the store which disks it has.
func (s *Set) publish() {
	s.mu.Lock()
	roster := stripe.Roster{All: map[disks.ID]*disks.Disk{}, Failing: s.failingDrives}
	natural := naturalDomains(s.seated())
	for _, m := range s.sorted() {
		d := s.seats[m.ID].disk
		if d != nil {
			d.SetDomain(cmp.Or(m.Domain, natural[d]))
		}
		roster.All[m.ID] = d
		if m.Role == meta.Active {
			roster.Slots = append(roster.Slots, d)
		}
	}
	s.store.SetRoster(roster)
	s.mu.Unlock()
	s.host.DisksChanged()
}

// seated returns the disk of each member, which may be nil. The caller holds mu.
func (s *Set) seated() (all []*disks.Disk) {
	for _, m := range s.members {
		all = append(all, s.seats[m.ID].disk)
	}
	return all
}

func (s *Set) sorted() []meta.Member {
	return slices.SortedStableFunc(slices.Values(s.members), func(a, b meta.Member) int { return cmp.Compare(a.Slot, b.Slot) })
}

// Status is a member as it is now.
type Status struct {
	meta.Member
	// Disk is nil, or not readable, if the member is missing.
	Disk *disks.Disk
	// Problem says why it takes no shards, and Since from when.
	Problem string
	Since   time.Time
	// Returned is when it last came back, if it has since the mount.
	Returned time.Time
}

// All returns every member, retired ones too, in the order of the layout. It never waits for a disk.
func (s *Set) All() []Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	var all []Status
	for _, m := range s.sorted() {
		st := s.seats[m.ID]
		now := Status{Member: m, Disk: st.disk, Problem: st.problem, Since: st.since, Returned: st.returned}
		now.Path = cmp.Or(st.path, m.Path)
		if st.disk != nil && st.problem == "" && !st.disk.Writable() {
			now.Problem = st.disk.Fault().Error()
		}
		all = append(all, now)
	}
	return all
}

// Active returns the members that should hold shards.
func (s *Set) Active() []Status {
	return slices.DeleteFunc(s.All(), func(m Status) bool { return m.Role != meta.Active })
}

// WhyReadOnly returns what makes it unsafe to write, or "". Force overrules all but a broken journal.
func (s *Set) WhyReadOnly(force bool) string {
	active := s.Active()
	present := len(slices.DeleteFunc(slices.Clone(active), func(m Status) bool { return !m.Disk.Readable() }))
	switch standing := s.db.Standing(); {
	case standing == journal.Broken:
		return "part of the journal is unreadable on every disk that is present; bring back a missing disk, or copy the files off with apprfs extract"
	case force:
	case standing == journal.Newest && 2*present >= len(active) && 2*countRemote(active) <= len(active):
		// A majority that is absent, or remote, may be written to by a mount that lacks this state directory.
	case standing == journal.Outdated:
		return "the pool was last written on disks that are missing now; bring one back, or mount with --force to give up those changes"
	case 2*present <= len(active):
		return fmt.Sprintf("only %d of %d disks are present, and the others may hold newer changes; "+
			"bring them back, or mount with --force if they are gone for good", present, len(active))
	}
	return ""
}

// Warnings returns what the owner should know about where the disks are.
func (s *Set) Warnings() (warnings []string) {
	s.mu.Lock()
	natural := naturalDomains(s.seated())
	s.mu.Unlock()
	sharing := map[string][]string{}
	for _, m := range s.Active() {
		device, present := natural[m.Disk]
		if !present {
			continue
		}
		sharing[device] = append(sharing[device], m.Path)
		if m.Disk.Unfenced() {
			warnings = append(warnings, m.Path+" is on a store without conditional puts, "+
				"so its lease may not keep a second writer out; mount the pool on one machine only")
		}
	}
	for _, device := range slices.Sorted(maps.Keys(sharing)) {
		if paths := sharing[device]; len(paths) > 1 {
			shared := "a device"
			if disks.IsRemote(paths[0]) {
				shared = "an endpoint"
			}
			warnings = append(warnings, strings.Join(paths, ", ")+" share "+shared+", and will fail together")
		}
	}
	return warnings
}

// Close releases the disks.
func (s *Set) Close() {
	var wg sync.WaitGroup
	for _, m := range s.All() {
		if m.Disk != nil {
			wg.Go(m.Disk.Close)
		}
	}
	wg.Wait()
}
