package smart

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sirupsen/logrus/hooks/test"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/alert"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

// bench is one disk, "/disk 1", on a made-up machine with a clock of its own.
type bench struct {
	*Watcher
	t       *testing.T
	dir     string
	log     *test.Hook
	member  members.Status
	devices []string
	now     time.Time

	mu       sync.Mutex
	failing  map[disks.ID]bool
	requests int
	asked    int
	answer   func(device string) (Reading, error)
}

func (b *bench) All() []members.Status { return []members.Status{b.member} }

func (b *bench) SetFailingDrives(failing map[disks.ID]bool) { b.failing = failing }

func newBench(t *testing.T, devices ...string) *bench {
	rack := fakedisk.New()
	rack.Insert("/disk 1", 1<<20)
	disk, err := disks.Open(rack.Open, "/disk 1", false, time.Minute)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(disk.Close)
	b := &bench{t: t, dir: t.TempDir(), devices: devices, now: time.Unix(1e9, 0)}
	b.member = members.Status{Member: meta.Member{ID: 1, Path: disk.Path, Role: meta.Active}, Disk: disk}
	b.mount()
	return b
}

func (b *bench) mount() {
	log, hook := test.NewNullLogger()
	b.log = hook
	b.Watcher = newWatcher(Options{Members: b, MountPoint: "/mnt", StateDir: b.dir, Interval: DefaultInterval, Log: log}, machine{
		devices: func(string) []string { return b.devices },
		now:     func() time.Time { return b.now },
		requests: func(string) string {
			b.mu.Lock()
			defer b.mu.Unlock()
			return fmt.Sprint(b.requests)
		},
		ask: func(_ context.Context, device string) (Reading, error) {
			b.mu.Lock()
			b.asked++
			b.requests++ // as on a kernel that counts the question
			b.mu.Unlock()
			return b.answer(device)
		},
	})
}

func (b *bench) says(counts map[Counter]int64, failing ...string) {
	b.answer = func(string) (Reading, error) {
		return Reading{Model: "HD80", Serial: "A-1", Judged: true, Failing: failing, Counts: counts}, nil
	}
}

// pass lets time go by, with the drive at work or not, and returns how often it was asked.
func (b *bench) pass(d time.Duration, working bool) int {
	before := b.asked
	for end := b.now.Add(d); b.now.Before(end); b.now = b.now.Add(glanceEvery) {
		if working {
			b.requests++
		}
		b.glance(b.t.Context())
		b.questions.Wait()
	}
	return b.asked - before
}

func (b *bench) want(state State, replace bool, alerts ...alert.Kind) {
	b.t.Helper()
	b.pass(time.Hour, true)
	var got []alert.Kind
	for _, entry := range b.log.AllEntries() {
		got = append(got, entry.Data["event"].(alert.Kind))
		if !strings.Contains(entry.Message, "HD80, serial A-1") || !strings.HasSuffix(entry.Message, "apprfs disk replace /mnt '/disk 1' NEW") {
			b.t.Errorf("the alert says: %s", entry.Message)
		}
	}
	b.log.Reset()
	if h := b.Health(1); h.State != state || h.Replace != replace || !slices.Equal(got, alerts) || b.failing[1] != (state == Failing) {
		b.t.Fatalf("the drive is %+v, with the alerts %v, and the pool was told %v", h, got, b.failing)
	}
}

func TestOnlyADriveAtWorkIsAsked(t *testing.T) {
	b := newBench(t, "/dev/sda")
	b.says(counts(0, 0, 0))
	if asked := b.pass(5*time.Hour, false); asked != 1 {
		t.Errorf("an idle drive was asked %d times, the mount included", asked)
	}
	if asked := b.pass(70*time.Minute, true); asked != 3 {
		t.Errorf("a busy drive was asked %d times in 70 minutes", asked)
	}
	b.Refresh()
	if asked := b.pass(5*time.Hour, false); asked != 0 {
		t.Errorf("a drive that had fallen idle was asked %d times", asked)
	}
}

func TestEachChangeForTheWorseIsToldOnce(t *testing.T) {
	b := newBench(t, "/dev/sda")
	b.says(counts(8, 0, 0))
	b.want(Warning, false)
	b.says(counts(9, 0, 0))
	b.want(Warning, true, alert.DriveWarning)
	b.says(nil)
	b.want(Warning, true)
	b.devices = []string{"/dev/sdf"}
	b.mount()
	b.says(counts(9, 0, 0))
	b.want(Warning, true)
	b.now = b.now.Add(newsTime)
	b.want(Warning, false)
	b.says(counts(9, 0, 0), "it calls itself failing")
	b.want(Failing, true, alert.DriveFailing)
	b.answer = func(string) (Reading, error) { return Reading{}, errors.New("no answer") }
	b.mount()
	b.want(Failing, true)

	b.member.Disk = nil
	b.mount()
	if e := b.NameDrive(alert.Event{Kind: alert.DiskFailed, Disk: "/disk 1"}); e.Serial != "A-1" || !strings.Contains(e.Message, "HD80, serial A-1") {
		t.Errorf("a dead disk's alert is %+v", e)
	}
}

func TestAGoodAnswerDoesNotOutliveAFailedQuestion(t *testing.T) {
	b := newBench(t, "/dev/sda")
	b.says(counts(0, 0, 0))
	b.want(OK, false)
	b.answer = func(string) (Reading, error) { return Reading{}, errAsleep }
	b.want(OK, false)
	b.answer = func(string) (Reading, error) { return Reading{}, errNoSmartctl }
	b.want(Unknown, false)
	b.says(counts(0, 1, 0))
	b.want(Warning, true, alert.DriveWarning)
}

func TestAHungQuestionHoldsUpNoOtherDrive(t *testing.T) {
	b := newBench(t, "/dev/sda", "/dev/sdb")
	hung := make(chan struct{})
	b.answer = func(device string) (Reading, error) {
		if device == "/dev/sda" {
			<-hung
		}
		return Reading{Model: "HD80", Serial: device, Judged: true, Failing: []string{"it calls itself failing"}}, nil
	}
	b.glance(t.Context())
	for b.Health(1).Serial != "/dev/sdb" {
		time.Sleep(time.Millisecond)
	}
	for range 3 {
		b.Refresh()
		b.mu.Lock()
		b.requests++
		b.mu.Unlock()
		b.Watcher.mu.Lock()
		b.Watcher.devices["/dev/sdb"].due = b.now.Add(time.Hour)
		b.Watcher.mu.Unlock()
		b.glance(t.Context())
	}
	close(hung)
	b.questions.Wait()
	if b.asked != 2 {
		t.Errorf("%d questions were asked", b.asked)
	}
}
