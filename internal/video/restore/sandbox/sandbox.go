// Package sandbox runs a program that parses strangers' files with as little power as it can work with.
package sandbox

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Nobody is the user and group that a program runs as when its parent is root.
const Nobody = 65534

// ErrTime means that a program was stopped at its limit of processor or clock time.
var ErrTime = errors.New("it ran past its time limit")

// Job is a program and all that it may use.
type Job struct {
	Path          string // absolute
	Args          []string
	Stdin, Stdout *os.File   // nil for none
	Files         []*os.File // descriptors 3 and up
	Memory        int64      // bytes of heap and stacks
	CPU, Clock    time.Duration
	Idle          bool // run only when nothing else wants the processor or the disks
}

// Process is a started Job.
type Process struct {
	done chan struct{}
	log  tail
	err  error
}

// Go cannot set limits between fork and exec, and setting them afterwards would race with the program.
const launcher = `ulimit -c 0 && ulimit -d "$1" && ulimit -S -t "$2" && ulimit -H -t "$(($2+5))" && shift 2 && exec "$@"`

// Start starts j. It is killed when ctx ends or this process dies. The caller keeps its files and must call Wait.
func Start(ctx context.Context, j Job) (*Process, error) {
	p := &Process{done: make(chan struct{})}
	started := make(chan error, 1)
	go onOwnThread(func() {
		defer close(p.done)
		ctx, cancel := context.WithTimeoutCause(ctx, j.Clock, ErrTime)
		defer cancel()
		cmd := j.command(ctx)
		cmd.Stderr = &p.log
		err := errors.Join(closeOnExec(), confine(j))
		if err == nil {
			err = cmd.Start()
		}
		if err == nil && j.Idle {
			idle(cmd.Process.Pid)
		}
		if started <- err; err != nil {
			return
		}
		// The death signal follows the thread that forked, so this thread outlives the program.
		p.err = cmd.Wait()
		if p.err == nil {
			return
		}
		if ctx.Err() != nil {
			p.err = context.Cause(ctx)
		} else if s := cmd.ProcessState; s != nil && (s.Sys().(syscall.WaitStatus).Signal() == syscall.SIGXCPU || s.UserTime()+s.SystemTime() >= j.CPU) {
			p.err = ErrTime
		}
	})
	if err := <-started; err != nil {
		return nil, fmt.Errorf("start %s in a sandbox: %w", j.Path, err)
	}
	return p, nil
}

// Wait returns the end of what the program wrote to its standard error, and why it failed if it did.
func (p *Process) Wait() (string, error) {
	<-p.done
	return string(bytes.TrimSpace(p.log)), p.err
}

func (j Job) command(ctx context.Context) *exec.Cmd {
	args := []string{"-c", launcher, "sh", strconv.FormatInt(j.Memory>>10, 10), strconv.Itoa(max(1, int(j.CPU.Seconds())))}
	if nice, err := exec.LookPath("nice"); err == nil && j.Idle {
		args = append(args, nice, "-n", "19")
	}
	cmd := exec.CommandContext(ctx, "/bin/sh", append(append(args, j.Path), j.Args...)...)
	cmd.Dir, cmd.Env, cmd.ExtraFiles = "/", []string{"LC_ALL=C", "MALLOC_ARENA_MAX=2"}, j.Files
	if j.Stdin != nil {
		cmd.Stdin = j.Stdin
	}
	if j.Stdout != nil {
		cmd.Stdout = j.Stdout
	}
	cmd.WaitDelay = 5 * time.Second
	// A group of its own keeps the terminal's Ctrl-C from looking like the program's failure.
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	if os.Geteuid() == 0 {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: Nobody, Gid: Nobody}
	}
	return cmd
}

// onOwnThread runs f on a thread that ends with it, so that what f gives up is not taken from other goroutines.
func onOwnThread(f func()) {
	runtime.LockOSThread()
	if unix.Gettid() != unix.Getpid() {
		f()
		return
	}
	// The main thread never ends. Hold it until another has taken the work.
	defer runtime.UnlockOSThread()
	taken := make(chan struct{})
	go onOwnThread(func() { close(taken); f() })
	<-taken
}

// closeOnExec keeps descriptors that libraries opened carelessly, such as /dev/fuse, from the program.
func closeOnExec() error {
	entries, err := os.ReadDir("/proc/self/fd")
	for _, e := range entries {
		if fd, _ := strconv.Atoi(e.Name()); fd > 2 {
			unix.CloseOnExec(fd)
		}
	}
	return err
}

// idle goes a step below nice 19. Root without CAP_SYS_NICE may not, and then nice 19 has to do.
func idle(pid int) {
	const whoProcess, classIdle = 1, 3 << 13
	_ = unix.SchedSetAttr(pid, &unix.SchedAttr{Policy: unix.SCHED_IDLE, Nice: 19}, 0)
	_, _, _ = unix.Syscall(unix.SYS_IOPRIO_SET, whoProcess, uintptr(pid), classIdle)
}

// tail keeps the last bytes written to it.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	const keep = 4096
	*t = append(*t, p...)
	if extra := len(*t) - keep; extra > 0 {
		*t = append((*t)[:0], (*t)[extra:]...)
	}
	return len(p), nil
}
