package smart

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/alert"
	"github.com/apprfs/apprfs/internal/admin/text"
	"github.com/apprfs/apprfs/internal/device"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/wake"
)

const (
	// DefaultInterval is the least time between two questions to one drive.
	DefaultInterval = 30 * time.Minute
	// glanceEvery is how often the kernel's counts of each drive's requests are looked at. A question follows a request
	// by no more than this, and so delays the drive's sleep by no more.
	glanceEvery = 15 * time.Second
)

// Members are a pool's disks.
type Members interface {
	All() []members.Status
	SetFailingDrives(map[disks.ID]bool)
}

// Options configure a Watcher.
type Options struct {
	Members    Members
	MountPoint string
	// StateDir may be "", and then nothing is remembered from one mount to the next.
	StateDir string
	Interval time.Duration
	Log      logrus.FieldLogger
}

// machine is what a Watcher needs of the system.
type machine struct {
	// devices names the drives under a directory.
	devices func(dir string) []string
	// requests changes whenever a drive reads or writes.
	requests func(device string) string
	ask      func(ctx context.Context, device string) (Reading, error)
	now      func() time.Time
}

// Watcher follows the drives of one pool. A nil Watcher knows nothing.
type Watcher struct {
	opts    Options
	machine machine
	soon    wake.Signal
	end     context.CancelFunc
	// questions are under way in the background. Only tests wait for them.
	questions sync.WaitGroup
	// saving keeps the writes of the history in order. It comes before mu.
	saving sync.Mutex

	mu      sync.Mutex
	history history
	// seats are the members that are there now, and devices the drives under them.
	seats   map[disks.ID]seat
	devices map[string]*probe
	// paths has every member, so that NameDrive need not ask the pool.
	paths map[string]disks.ID
}

type seat struct {
	disk    *disks.Disk
	devices []string
}

// probe is the questioning of one device.
type probe struct {
	// requests is as at the last glance or answer, and due when the next question may be asked.
	requests string
	due      time.Time
	asking   bool
	// drive is what has answered there, or "". problem is why the last question got no answer.
	drive   driveID
	problem error
}

// Watch starts a Watcher. It asks each drive at once, since mounting has just used them all.
func Watch(opts Options) *Watcher {
	w := newWatcher(opts, machine{
		devices: func(dir string) []string {
			system, _ := device.Now() // without the table no drive is found, which the status then says
			return system.BlockDevices(dir)
		},
		requests: device.System{Sysfs: "/sys"}.Requests, ask: askSmartctl, now: time.Now,
	})
	ctx, end := context.WithCancel(context.Background())
	w.end = end
	go func() {
		for ctx.Err() == nil {
			w.glance(ctx)
			wake.Sleep(ctx, min(glanceEvery, opts.Interval), w.soon)
		}
	}()
	return w
}

func newWatcher(opts Options, m machine) *Watcher {
	w := &Watcher{opts: opts, machine: m, soon: wake.NewSignal(), seats: map[disks.ID]seat{}, devices: map[string]*probe{}}
	w.history = loadHistory(w.historyPath())
	w.publish()
	return w
}

func (w *Watcher) historyPath() string {
	if w.opts.StateDir == "" {
		return ""
	}
	return filepath.Join(w.opts.StateDir, "smart.json")
}

// Stop kills any smartctl that is running, and does not wait for it.
func (w *Watcher) Stop() {
	if w != nil {
		w.end()
	}
}

// Refresh has the drives that are at work asked now, whatever the interval.
func (w *Watcher) Refresh() {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, p := range w.devices {
		p.due = time.Time{}
	}
	w.soon.Raise()
}

// glance starts a question for each drive that is due one, and has worked since the last glance.
func (w *Watcher) glance(ctx context.Context) {
	seats := w.findSeats()
	w.mu.Lock()
	defer w.mu.Unlock()
	inUse := map[string]bool{}
	for id, s := range seats {
		for _, name := range s.devices {
			inUse[name] = true
			// A disk that has just been opened may be on another drive of the same name.
			if p := w.devices[name]; p == nil || s.disk != w.seats[id].disk && !p.asking {
				w.devices[name] = &probe{requests: "unseen"}
			}
		}
	}
	w.seats = seats
	maps.DeleteFunc(w.devices, func(name string, p *probe) bool { return !inUse[name] && !p.asking })
	now := w.machine.now()
	for name, p := range w.devices {
		before := p.requests
		p.requests = w.machine.requests(name)
		if p.requests != before && !p.asking && !now.Before(p.due) {
			p.asking = true
			p.due = now.Add(w.opts.Interval)
			w.questions.Go(func() { w.ask(ctx, name, p) })
		}
	}
}

// findSeats is called by one goroutine at a time.
func (w *Watcher) findSeats() map[disks.ID]seat {
	w.mu.Lock()
	known := w.seats
	w.mu.Unlock()
	seats := map[disks.ID]seat{}
	for _, m := range w.opts.Members.All() {
		if !m.Disk.Readable() || m.Disk.Remote() {
			continue
		} else if known[m.ID].disk == m.Disk {
			seats[m.ID] = known[m.ID]
		} else {
			seats[m.ID] = seat{m.Disk, w.machine.devices(m.Disk.Path)}
		}
	}
	return seats
}

func (w *Watcher) ask(ctx context.Context, name string, p *probe) {
	reading, err := w.machine.ask(ctx, name)
	if ctx.Err() != nil {
		return
	}
	w.saving.Lock()
	defer w.saving.Unlock()
	news, encoded := w.note(name, p, reading, err)
	for disk, h := range news {
		kind := alert.DriveWarning
		if h.State == Failing {
			kind = alert.DriveFailing
		}
		w.opts.Log.WithFields(logrus.Fields{"event": kind, "disk": disk}).Warn(h.Advice(text.Word(w.opts.MountPoint), text.Word(disk)))
	}
	if encoded == nil {
		return
	}
	w.publish()
	if path := w.historyPath(); path != "" {
		if err := saveHistory(path, encoded); err != nil {
			w.opts.Log.WithError(err).Warn("the drives' health could not be saved, so the next mount may repeat a warning")
		}
	}
}

// note takes an answer. It returns what the owner must hear, by disk, and the history if that has changed.
func (w *Watcher) note(name string, p *probe, reading Reading, err error) (news map[string]Health, encoded []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	// Some kernels count the question itself, which must not bring on the next.
	p.asking, p.requests, p.problem = false, w.machine.requests(name), err
	if errors.Is(err, errAsleep) {
		p.due = time.Time{}
	}
	if err != nil && reading.Model+reading.Serial == "" {
		return nil, nil
	}
	p.drive = driveID(reading.Model + "\n" + cmp.Or(reading.Serial, name))
	r := w.history.Drives[p.drive]
	if r == nil {
		r = &record{Reading: Reading{Model: reading.Model, Serial: reading.Serial}}
		w.history.Drives[p.drive] = r
	}
	isNews := err == nil && r.update(reading, w.machine.now())
	news = map[string]Health{}
	for id, s := range w.seats {
		if !slices.Contains(s.devices, name) {
			continue
		}
		w.history.Disks[id] = w.drivesOf(id, s)
		if isNews {
			news[s.disk.Path] = w.healthOf(p.drive, name)
		}
	}
	encoded, _ = json.Marshal(w.history) // it holds nothing that cannot be encoded
	return news, encoded
}

// drivesOf keeps the drives that a disk was known to be on until all its devices have answered. The caller holds mu.
func (w *Watcher) drivesOf(id disks.ID, s seat) (drives []driveID) {
	for _, name := range s.devices {
		if drive := w.devices[name].drive; drive != "" {
			drives = append(drives, drive)
		} else {
			drives = append(drives, w.history.Disks[id]...)
		}
	}
	slices.Sort(drives)
	return slices.Compact(drives)
}

// publish tells the pool which drives are failing.
func (w *Watcher) publish() {
	failing, paths := map[disks.ID]bool{}, map[string]disks.ID{}
	for _, m := range w.opts.Members.All() {
		if m.Role == meta.Retired {
			continue
		}
		paths[m.Path] = m.ID
		if w.Health(m.ID).State == Failing {
			failing[m.ID] = true
		}
	}
	w.mu.Lock()
	w.paths = paths
	w.mu.Unlock()
	w.opts.Members.SetFailingDrives(failing)
}

// NameDrive adds to an event about a disk which drive to pull. It may be called while the pool holds any lock.
func (w *Watcher) NameDrive(e alert.Event) alert.Event {
	if w == nil {
		return e
	}
	w.mu.Lock()
	id, isMember := w.paths[e.Disk]
	w.mu.Unlock()
	if h := w.Health(id); isMember && h.Drive() != "" {
		e.Model, e.Serial = h.Model, h.Serial
		if e.Kind != alert.DriveWarning && e.Kind != alert.DriveFailing {
			e.Message += ". Its drive is " + h.Drive()
		}
	}
	return e
}

// Health returns what is known of a member's drive, without asking it.
func (w *Watcher) Health(id disks.ID) Health {
	if w == nil {
		return unknown("", "drives are not asked, since --smart is off")
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	var all []Health
	devices := w.seats[id].devices
	for _, drive := range w.history.Disks[id] {
		device := ""
		if i := slices.IndexFunc(devices, func(name string) bool { return w.devices[name].drive == drive }); i >= 0 {
			device = devices[i]
		}
		all = append(all, w.healthOf(drive, device))
	}
	for _, name := range devices {
		if p := w.devices[name]; p.drive == "" && len(all) < len(devices) {
			all = append(all, unknown(name, cmp.Or(p.problem, errNoAnswer).Error()))
		}
	}
	if len(all) == 0 {
		return unknown("", "no drive has been found under it")
	}
	return slices.MaxFunc(all, func(a, b Health) int { return slices.Index(States, a.State) - slices.Index(States, b.State) })
}

var errNoAnswer = errors.New("the drive has not answered yet")

func unknown(device, why string) Health {
	return Health{State: Unknown, Device: device, Reasons: []string{why}}
}

// healthOf is called with mu held. The device is "" for a drive that has not answered since the mount.
func (w *Watcher) healthOf(drive driveID, device string) Health {
	r := w.history.Drives[drive]
	if r == nil {
		return unknown(device, errNoAnswer.Error())
	}
	h := r.health(w.machine.now())
	h.Device = device
	var problem error
	if p := w.devices[device]; p != nil && !errors.Is(p.problem, errAsleep) {
		problem = p.problem
	}
	// An old answer still warns, but no longer reassures.
	if h.State == OK && (problem != nil || r.Checked.IsZero()) {
		h.State = Unknown
		h.Reasons = []string{cmp.Or(problem, errNoAnswer).Error()}
	}
	return h
}
