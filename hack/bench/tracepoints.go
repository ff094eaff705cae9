package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

const (
	writeCalls rig.Measure = "Disk writes per GiB written"
	syncCalls  rig.Measure = "Syncs per GiB written"
	nameCalls  rig.Measure = "Opens and other calls on names per GiB written"
	readCalls  rig.Measure = "Disk reads per GiB read"
	readsEach  rig.Measure = "Disk reads per random read"
)

// tracepoint is an event of the kernel's, as a path in tracefs, and a filter on its fields.
type tracepoint struct{ name, filter string }

// fuseRequests needs Linux 6.12.
var fuseRequests = []tracepoint{{name: "fuse/fuse_request_send"}}

// callsByDaemon names the system calls of any program whose name begins with apprfs.
// Counting them slows all calls, so it is never timed.
func callsByDaemon(calls ...string) (events []tracepoint) {
	for _, call := range calls {
		events = append(events, tracepoint{"syscalls/sys_enter_" + call, `comm ~ "apprfs*"`})
	}
	return events
}

// errNoEvent means that the kernel cannot count something. Its cell stays empty.
var errNoEvent = errors.New("no such tracepoint")

// counter counts events on all processors.
type counter []int

func startCounter(events []tracepoint) (c counter, err error) {
	dir, err := os.MkdirTemp("", "apprfs-tracefs-")
	if err != nil {
		return nil, err
	}
	defer os.Remove(dir) //nolint:errcheck // it is empty
	if err := unix.Mount("tracefs", dir, "tracefs", 0, ""); err != nil {
		return nil, errors.Join(errNoEvent, err)
	}
	defer unix.Unmount(dir, 0) //nolint:errcheck // nothing in it is open
	for _, e := range events {
		text, _ := os.ReadFile(filepath.Join(dir, "events", e.name, "id"))
		id, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64)
		if err != nil {
			return c, errNoEvent
		}
		for cpu := range runtime.NumCPU() {
			fd, err := unix.PerfEventOpen(&unix.PerfEventAttr{Type: unix.PERF_TYPE_TRACEPOINT, Config: id}, -1, cpu, -1, unix.PERF_FLAG_FD_CLOEXEC)
			if err != nil {
				return c, fmt.Errorf("counting %s: %w", e.name, err)
			}
			c = append(c, fd)
			if e.filter != "" {
				if err := unix.IoctlSetString(fd, unix.PERF_EVENT_IOC_SET_FILTER, e.filter); err != nil {
					return c, fmt.Errorf("filtering %s: %w", e.name, err)
				}
			}
		}
	}
	return c, nil
}

func (c counter) stop() (total uint64, err error) {
	for _, fd := range c {
		var value [8]byte
		_, failed := unix.Read(fd, value[:])
		total += binary.NativeEndian.Uint64(value[:])
		err = errors.Join(err, failed, unix.Close(fd))
	}
	return total, err
}

// count starts counting. The function that it returns records the count, divided by the units of work done.
func (w workload) count(m rig.Measure, events []tracepoint) func(units float64) {
	c, failed := startCounter(events)
	return func(units float64) {
		total, err := c.stop()
		if !errors.Is(failed, errNoEvent) && total > 0 {
			w.Record(m, float64(total)/units)
		} else if errors.Is(failed, errNoEvent) {
			failed = nil
		}
		w.Do(func() error { return errors.Join(failed, err) })
	}
}

// counts reports what a hard disk would feel: the daemon's system calls on its disks.
func (w workload) counts() {
	if _, ok := w.system.(*apprfs); !ok {
		return
	}
	path, gib := w.path("counted"), float64(w.size())/(1<<30)
	stops := []func(float64){
		w.count(writeCalls, callsByDaemon("pwrite64", "pwritev")),
		w.count(syncCalls, callsByDaemon("fsync", "fdatasync")),
		w.count(nameCalls, callsByDaemon("openat", "mkdirat", "unlinkat", "renameat2")),
	}
	w.Do(func() error { return writeFile(path, w.size(), 0) })
	for _, stop := range stops {
		stop(gib)
	}
	w.cold()
	stop := w.count(readCalls, callsByDaemon("pread64"))
	w.Do(func() error { return readFile(path, 0, aligned(chunk), nil) })
	stop(gib)
	w.cold()
	var done tally
	stop = w.count(readsEach, callsByDaemon("pread64"))
	w.Do(func() (err error) { done, err = random(path, w.size(), false, w.span); return err })
	stop(float64(done.calls))
	w.clear("counted")
}
