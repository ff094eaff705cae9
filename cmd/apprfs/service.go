package main

import (
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// rebuildGrace is how long systemd is asked to wait after each sign of progress.
const rebuildGrace = 3 * time.Minute

// service keeps systemd informed. Without systemd it does nothing.
type service struct {
	log *logrus.Logger

	mu       sync.Mutex
	line     string
	extended time.Time
	stopped  bool
}

func newService(log *logrus.Logger) *service { return &service{log: log} }

func underSystemd() bool { return os.Getenv("NOTIFY_SOCKET") != "" }

func (s *service) notify(state string) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		s.log.WithError(err).Debug("systemd could not be notified")
	}
}

// say sets the line that `systemctl status` shows.
func (s *service) say(line string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if line != s.line && !s.stopped {
		s.line = line
		s.notify("STATUS=" + printable(line))
	}
}

func (s *service) extend(by time.Duration) {
	s.notify(fmt.Sprintf("EXTEND_TIMEOUT_USEC=%d", by.Microseconds()))
}

// rebuilding is called for each batch of the journal.
func (s *service) rebuilding() {
	s.say("Rebuilding the index")
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.extended) > time.Second {
		s.extended = time.Now()
		s.extend(rebuildGrace)
	}
}

func (s *service) report(status control.Status) {
	line := status.Summary
	if status.ReadOnly != "" {
		line += " The pool is read-only."
	}
	for _, work := range status.Work {
		line += fmt.Sprintf(" Working: %s, %d%%.", work.Task, 100*work.Done/max(1, work.Total))
	}
	s.say(line)
}

// ready says that the mount serves, and feeds the watchdog until closed for as long as the pool answers.
func (s *service) ready(p *pool.Pool, closed <-chan struct{}) {
	s.notify(systemd.SdNotifyReady)
	limit, err := systemd.SdWatchdogEnabled(false)
	if err != nil || limit == 0 {
		return
	}
	go func() {
		for {
			select {
			case <-closed:
				return
			case <-time.After(limit / 3):
			}
			// Not through the mount: a process that dies while it waits for itself can never be killed.
			if _, err := p.Stat(meta.Root); err == nil {
				s.notify(systemd.SdNotifyWatchdog)
			}
		}
	}()
}

func (s *service) stopping() {
	s.say("Saving the last changes")
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
	s.notify(systemd.SdNotifyStopping)
}

// awaitDisks returns once every path has a label, or after limit. Those that come later still join the mounted pool.
func awaitDisks(paths []string, limit time.Duration, s *service) {
	if limit == 0 {
		return
	}
	s.extend(limit + rebuildGrace)
	late := slices.Clone(paths)
	for deadline := time.Now().Add(limit); time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		late = slices.DeleteFunc(late, func(path string) bool { return labelled(path, time.Until(deadline)) })
		if len(late) == 0 {
			s.say("Opening the pool")
			return
		}
		s.say("Waiting for " + late[0])
	}
}

func labelled(path string, limit time.Duration) bool {
	if limit <= 0 {
		return false
	}
	disk, err := disks.Open(disks.OpenAny, path, false, limit)
	if err != nil {
		return false
	}
	defer disk.Close()
	_, _, err = disk.ReadLabel()
	return err == nil
}
