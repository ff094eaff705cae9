package rig

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/mounts"
)

// DiskCount is how many disks every contender gets.
const DiskCount = 6

// DiskDirs names the directories of a trial's disks.
func (t *Trial) DiskDirs() (dirs []string) {
	for i := range DiskCount {
		dirs = append(dirs, filepath.Join(t.Dir, fmt.Sprint("disk", i+1)))
	}
	return dirs
}

// MountPoint names the directory where a trial's filesystem goes.
func (t *Trial) MountPoint() string { return filepath.Join(t.Dir, "mnt") }

// Pool is a real mount. It is driven through commands alone, so that any release can serve it.
type Pool struct {
	// Disks and Flags apply from the next Start.
	Disks, Flags []string
	Mount, State string

	program string
	daemon  *exec.Cmd
	ended   chan error
}

// NewPool returns a pool that its first Start creates. It is unmounted when the trial ends.
func (t *Trial) NewPool(build Build, flags ...string) *Pool {
	p := &Pool{Disks: t.DiskDirs(), Flags: flags, Mount: t.MountPoint(), State: filepath.Join(t.Dir, "state"), program: build.Path}
	t.Cleanup(p.Stop)
	return p
}

// Start mounts the pool, and returns when it has answered its first request.
func (p *Pool) Start() error {
	daemon := exec.Command(p.program, slices.Concat([]string{"mount", "--state-dir", p.State}, p.Flags, p.Disks, []string{p.Mount})...)
	log := new(bytes.Buffer)
	daemon.Stderr = log
	daemon.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // an interrupt at the terminal is for the rig to pass on
	if err := daemon.Start(); err != nil {
		return err
	}
	p.ended = make(chan error, 1)
	go func() {
		err := daemon.Wait()
		if err != nil {
			err = fmt.Errorf("the daemon failed: %w\n%s", err, log)
		}
		p.ended <- err
	}()
	for {
		if m, err := mounts.At(p.Mount); err == nil && !m.Dead() {
			p.daemon = daemon
			return nil
		}
		select {
		case err := <-p.ended:
			return errors.Join(errors.New("the pool was not mounted"), err)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// Stop unmounts the pool, if it is mounted.
func (p *Pool) Stop() error {
	if p.daemon == nil {
		return nil
	}
	// A signal ends the daemon even if the mount is busy, and its exit status says whether all was saved.
	err := p.daemon.Process.Signal(os.Interrupt)
	p.daemon = nil
	return errors.Join(err, <-p.ended)
}

// Sync commits the whole pool.
func (p *Pool) Sync() error {
	f, err := os.Open(p.Mount)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// Settle does all the pool's background work.
func (p *Pool) Settle() error { return Run(p.program, "settle", p.Mount) }

// Scrub reads and checks all that the pool stores.
func (p *Pool) Scrub() error { return Run(p.program, "scrub", p.Mount) }

// Status is the part of `apprfs status --json` that the benchmarks need.
type Status struct {
	State string `json:"state"`
	Page  string `json:"page"`
}

// Healthy reports whether every file has its full protection.
func (s Status) Healthy() bool { return s.State == "healthy" }

// Status runs the command, so its time includes starting a process.
func (p *Pool) Status() (s Status, err error) {
	out, failed := Output(p.program, "status", "--json", p.Mount) // its exit status is not 0 for a degraded pool
	if err := json.Unmarshal([]byte(out), &s); err != nil {
		return s, errors.Join(failed, err)
	}
	return s, nil
}

// Usage is what a daemon has used since it started.
type Usage struct {
	// Resident and Peak are memory, in MiB.
	Resident, Peak float64
	// Written is the bytes handed to the kernel, replies to requests included.
	Written int64
	CPU     time.Duration
}

// Usage reads the figures of the running daemon, as a step of t.
func (p *Pool) Usage(t *Trial) (u Usage) {
	t.Do(func() error {
		pid := p.daemon.Process.Pid
		resident, err1 := procFigure(pid, "status", "VmRSS:")
		peak, err2 := procFigure(pid, "status", "VmHWM:")
		written, err3 := procFigure(pid, "io", "wchar:")
		// This is the clock of clock_getcpuclockid(3). The ticks in /proc are too coarse for an idle process.
		var cpu unix.Timespec
		err4 := unix.ClockGettime(int32(^pid<<3|2), &cpu)
		u = Usage{float64(resident) / 1024, float64(peak) / 1024, written, time.Duration(cpu.Nano())}
		return errors.Join(err1, err2, err3, err4)
	})
	return u
}

func procFigure(pid int, file, name string) (n int64, err error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	if err == nil {
		_, rest, _ := strings.Cut(string(text), name)
		_, err = fmt.Sscan(rest, &n)
	}
	return n, err
}
