package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend"
)

// subject is a pool of six disks, and its daemon.
type subject struct {
	binary, state, mountPoint, url string
	disks                          []string
	files                          int
	daemon                         *exec.Cmd
}

func newSubject(binary, dir string, files int) *subject {
	s := &subject{binary: binary, state: filepath.Join(dir, "state"), mountPoint: filepath.Join(dir, "mnt"), files: files}
	for i := range 6 {
		s.disks = append(s.disks, filepath.Join(dir, fmt.Sprint("disk", i)))
	}
	return s
}

// fill makes the files without FUSE, which would take several times as long.
func (s *subject) fill(size int) (err error) {
	log := logrus.New()
	log.SetLevel(logrus.ErrorLevel)
	p, err := pool.Open(pool.Options{Paths: s.disks, Create: pool.Always, StateRoot: s.state, Log: log})
	if err != nil {
		return err
	}
	tender := tend.Start(p, tend.Options{Manual: true})
	defer func() {
		tender.Stop()
		err = errors.Join(err, p.Close())
	}()
	var dir *meta.Inode
	content := slices.Repeat([]byte("x"), size)
	for i := range s.files {
		if i%1000 == 0 {
			if dir, err = p.Make(meta.Root, fmt.Sprint("folder", i), pool.Node{Mode: syscall.S_IFDIR | 0o755}); err != nil {
				return err
			}
		}
		file, err := p.Make(dir.Ino, fmt.Sprint("file", i), pool.Node{Mode: syscall.S_IFREG | 0o644})
		if err == nil {
			_, err = p.WriteAt(file.Ino, content, 0, 0)
		}
		if err != nil {
			return err
		}
	}
	return tender.Settle(context.Background())
}

func (s *subject) mount() error {
	s.daemon = exec.Command(s.binary, slices.Concat([]string{"mount", "--http", "0", "--state-dir", s.state}, s.disks, []string{s.mountPoint})...)
	if err := s.daemon.Start(); err != nil {
		return err
	}
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(100 * time.Millisecond) {
		status, err := s.status()
		if s.url = status.Page; err == nil {
			return nil
		} else if time.Now().After(deadline) {
			return errors.Join(err, s.unmount())
		}
	}
}

func (s *subject) unmount() error {
	return errors.Join(s.daemon.Process.Signal(syscall.SIGTERM), s.daemon.Wait())
}

// status runs the command, so its time includes starting a process.
func (s *subject) status() (status control.Status, err error) {
	out, failed := exec.Command(s.binary, "status", "--json", s.mountPoint).Output()
	if err := json.Unmarshal(out, &status); err != nil {
		return status, errors.Join(failed, err)
	}
	return status, nil
}

func (s *subject) healthy() (bool, error) {
	status, err := s.status()
	return status.State == control.Healthy, err
}

func (s *subject) page() error {
	resp, err := http.Get(s.url)
	if err != nil {
		return err
	}
	if _, err = io.Copy(io.Discard, resp.Body); resp.StatusCode != http.StatusOK {
		err = errors.New("the page answered " + resp.Status)
	}
	return errors.Join(err, resp.Body.Close())
}

type usage struct {
	resident int
	cpu      time.Duration
}

func (s *subject) usage() (usage, error) {
	proc, err := procfs.NewProc(s.daemon.Process.Pid)
	if err != nil {
		return usage{}, err
	}
	stat, err := proc.Stat()
	// This is the clock of clock_getcpuclockid(3). The ticks in /proc are too coarse for an idle process.
	var cpu unix.Timespec
	err = errors.Join(err, unix.ClockGettime(int32(^proc.PID<<3|2), &cpu))
	return usage{stat.ResidentMemory(), time.Duration(cpu.Nano())}, err
}
