package control

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/disks"
)

// unmountPatience is how long each step of an unmount may take before the user is told what holds it up.
const unmountPatience = 3 * time.Second

// Unmount returns once everything is durable and the daemon has gone, or would have but for a disk that hangs.
// It passes what it is waiting for to tell.
func (c *Client) Unmount(ctx context.Context, tell func(string)) error {
	// This fails for a daemon in another PID namespace, which has let go of the disks when it answers anyway.
	daemon, unseen := unix.PidfdOpen(c.pid, 0)
	if unseen == nil {
		defer unix.Close(daemon) //nolint:errcheck // it is only polled
	}
	slow := time.AfterFunc(unmountPatience, func() {
		tell(fmt.Sprintf("Waiting for the daemon to save the last changes%s. A disk that does not answer for %v is left out.",
			stuckOn(c.pid), disks.DefaultDeadline))
	})
	_, err := ask(ctx, c, unmountRoute, none{})
	slow.Stop()
	if err != nil || unseen != nil {
		return err
	}
	for {
		ended, err := unix.Poll([]unix.PollFd{{Fd: int32(daemon), Events: unix.POLLIN}}, int(unmountPatience.Milliseconds()))
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil || ended > 0:
			return err
		case threadState(fmt.Sprint("/proc/", c.pid)) == zombie:
			tell(fmt.Sprintf("The pool is unmounted and everything is saved, but Linux cannot end the daemon (process %d) "+
				"until a disk answers%s. The pool can be mounted again meanwhile.", c.pid, stuckOn(c.pid)))
			return nil
		}
	}
}

// The states of a thread, as /proc gives them. A process that has exited is a zombie while another of its threads
// is in a call that cannot be interrupted.
const (
	zombie          = "Z"
	uninterruptible = "D"
)

func threadState(dir string) string {
	status, _ := os.ReadFile(filepath.Join(dir, "status")) // a thread that has ended has no state
	_, rest, _ := strings.Cut(string(status), "\nState:\t")
	return rest[:min(1, len(rest))]
}

// stuckOn names, as the end of a sentence, the files on which a process is in calls that cannot be interrupted.
func stuckOn(pid int) string {
	var files []string
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", pid)) // the pattern is valid
	for _, thread := range threads {
		// The file holds a call's number and then its arguments. The first is a descriptor in all calls on a disk.
		call, err := os.ReadFile(filepath.Join(thread, "syscall"))
		var number, fd int
		if _, unparsed := fmt.Sscan(string(call), &number, &fd); err != nil || unparsed != nil || threadState(thread) != uninterruptible {
			continue
		}
		if file, err := os.Readlink(filepath.Join(thread, "fd", strconv.Itoa(fd))); err == nil && filepath.IsAbs(file) {
			files = append(files, strconv.Quote(file))
		}
	}
	if len(files) == 0 {
		return ""
	}
	slices.Sort(files)
	return "; it is waiting on " + strings.Join(slices.Compact(files), ", ")
}
