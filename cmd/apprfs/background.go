package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/logs"
	"github.com/apprfs/apprfs/internal/pool"
)

// A Go program cannot fork, so `mount -d` runs itself again. The child shares the parent's output until it writes
// a byte to readyFD, and from then on logs to the state directory.
const (
	backgroundEnv = "APPRFS_BACKGROUND"
	readyFD       = 3
	logName       = "apprfs.log"
	maxLog        = 8 << 20
)

func inBackground() bool { return os.Getenv(backgroundEnv) != "" }

func init() {
	if inBackground() {
		syscall.CloseOnExec(readyFD)
	}
}

func startInBackground() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	ready, childEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	child := exec.Command(self)
	child.Args = os.Args
	child.Env = append(os.Environ(), backgroundEnv+"=1")
	child.Stdout, child.Stderr, child.ExtraFiles = os.Stdout, os.Stderr, []*os.File{childEnd}
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := errors.Join(child.Start(), childEnd.Close()); err != nil {
		return err
	}
	if n, _ := ready.Read(make([]byte, 1)); n == 1 {
		return nil
	}
	if err := child.Wait(); child.ProcessState.ExitCode() <= 0 {
		return errors.Join(errors.New("the daemon stopped before the pool was mounted"), err)
	}
	return exitStatus(child.ProcessState.ExitCode())
}

// redirectOutput sends a panic's report to the log as well.
func redirectOutput(to *os.File) error {
	return errors.Join(unix.Dup3(int(to.Fd()), 1, 0), unix.Dup3(int(to.Fd()), 2, 0))
}

func discardOutput() error {
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(redirectOutput(null), null.Close())
}

// reportReady lets the parent of a background daemon return.
func reportReady(p *pool.Pool, log *logrus.Logger) {
	if !inBackground() {
		return
	}
	file, err := logs.Open(filepath.Join(p.StateDir, logName), maxLog, redirectOutput)
	if err == nil {
		log.SetOutput(file)
	} else {
		log.WithError(err).Warn("there will be no log")
		err = discardOutput()
	}
	err = errors.Join(err, os.Chdir("/"))
	ready := os.NewFile(readyFD, "ready")
	_, unsent := fmt.Fprint(ready, "1")
	if err := errors.Join(err, unsent, ready.Close()); err != nil {
		log.WithError(err).Warn("going to the background")
	}
}
