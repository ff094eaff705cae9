// Package benchpool gives benchmarks a real mount of six disks, served by the built program.
package benchpool

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/apprfs/apprfs/internal/admin/mounts"
)

// Pool is a pool in a scratch directory.
type Pool struct {
	Disks        []string
	Mount, State string
	// Flags are added to the next mount.
	Flags []string

	root, program string
	daemon        *exec.Cmd
	ended         chan error
}

// New makes a scratch directory under dir. With no program, it builds one from the current module.
func New(dir, program string) (*Pool, error) {
	root, err := os.MkdirTemp(dir, "apprfs-bench-")
	if err != nil {
		return nil, err
	}
	p := &Pool{root: root, program: program, Mount: filepath.Join(root, "pool"), State: filepath.Join(root, "state")}
	for i := range 6 {
		p.Disks = append(p.Disks, filepath.Join(root, fmt.Sprint("disk", i+1)))
	}
	if program == "" {
		p.program = filepath.Join(root, "apprfs")
		if err := Run("go", "build", "-o", p.program, "github.com/apprfs/apprfs/cmd/apprfs"); err != nil {
			return nil, errors.Join(err, p.Close())
		}
	}
	return p, nil
}

// Run runs a command, and puts its output in the error if it fails.
func Run(name string, args ...string) error {
	cmd := exec.Command(name, args...)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return nil
}

// Start mounts the pool, and returns the time until it answered its first request.
func (p *Pool) Start() (time.Duration, error) {
	args := slices.Concat([]string{"mount", "--state-dir", p.State}, p.Flags, p.Disks)
	daemon := exec.Command(p.program, append(args, p.Mount)...)
	log := new(bytes.Buffer)
	daemon.Stderr = log
	began := time.Now()
	if err := daemon.Start(); err != nil {
		return 0, err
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
			return time.Since(began), nil
		}
		select {
		case err := <-p.ended:
			return 0, errors.Join(errors.New("the pool was not mounted"), err)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// Running reports whether the pool is mounted.
func (p *Pool) Running() bool { return p.daemon != nil }

// Settle does all the pool's background work.
func (p *Pool) Settle() error { return Run(p.program, "settle", p.Mount) }

// Written returns the bytes that the daemon has handed to the kernel so far, its replies to requests included.
func (p *Pool) Written() (int64, error) { return p.figure("io", "wchar:") }

func (p *Pool) figure(file, name string) (n int64, err error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.daemon.Process.Pid, file))
	if err == nil {
		_, rest, _ := strings.Cut(string(text), name)
		_, err = fmt.Sscan(rest, &n)
	}
	return n, err
}

// Stop unmounts the pool, and returns the most that its daemon had resident until then, in bytes.
func (p *Pool) Stop() (peak int64, err error) {
	// The peak that wait4 reports starts at the size of this process, so the daemon's own is read first.
	peak, err = p.figure("status", "VmHWM:")
	// A signal ends the daemon even if the mount is busy, and its exit status says whether all was saved.
	err = errors.Join(err, p.daemon.Process.Signal(os.Interrupt))
	p.daemon = nil
	return peak << 10, errors.Join(err, <-p.ended)
}

// Close unmounts the pool and deletes it.
func (p *Pool) Close() error {
	if p.daemon != nil {
		if _, err := p.Stop(); err != nil {
			return err
		}
	}
	return os.RemoveAll(p.root)
}
