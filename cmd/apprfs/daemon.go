package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/fs"
	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/mounts"
	"github.com/apprfs/apprfs/internal/admin/nfs"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/tend"
)

// daemon is one mount, from its checks to its last commit.
type daemon struct {
	mountPoint string
	poolOpts   pool.Options
	tendOpts   tend.Options
	fsOpts     fs.Options
	log        *logrus.Logger
	// config is the file that the settings came from, or "".
	config   string
	diskWait time.Duration
	// restrictions are the mount attributes, such as nosuid, that fstab asks for.
	restrictions uint64
	reports      reports
	// orphan is the connection of a daemon that died before this one, or nil.
	orphan *nfs.Orphan

	pool  *pool.Pool
	mount mounts.Mount
	// closed is closed, after closeErr is set, once the pool is.
	closed   chan struct{}
	closeErr error
	// unmounting is shared by the requests to unmount that are still to be answered.
	unmounting sync.RWMutex
	served     <-chan struct{}
}

func (d *daemon) run(stdout io.Writer) error {
	if err := d.takeOver(); err != nil {
		return err
	}
	if err := d.check(); err != nil {
		return err
	}
	// The rest of the budget is for what Go does not count: the program itself and the index's mapped files.
	debug.SetMemoryLimit(d.poolOpts.Memory * 3 / 4)
	err := d.reports.open(d.log)
	if err != nil {
		return err
	}
	defer d.reports.closePort()
	service := newService(d.log)
	d.poolOpts.Rebuilding = service.rebuilding
	awaitDisks(d.poolOpts.Paths, d.diskWait, service)
	if d.pool, err = openWhenFree(d.poolOpts); err != nil {
		return err
	}
	if d.pool.Created {
		announce(stdout, d.pool)
	}
	warnAboutDisks(d.pool)
	if d.pool.ReadOnly != "" && !d.poolOpts.ReadOnly {
		d.log.Warn("mounting read-only: " + d.pool.ReadOnly)
	}
	socket, err := control.Listen(d.pool.ID)
	if err != nil {
		return errors.Join(err, d.pool.Close())
	}
	defer socket.Close() //nolint:errcheck // the process is about to end
	return d.serve(socket, service)
}

// takeOver has the NFS server let go of an earlier mount of the pool, and ends the connection of one that has died.
func (d *daemon) takeOver() error {
	if d.orphan != nil {
		// The orphan needs one request to find those that were under way.
		_ = unix.Statfs(d.mountPoint, new(unix.Statfs_t))
	}
	d.pauseNFS()
	return d.orphan.Close()
}

func (d *daemon) pauseNFS() {
	if paused, err := nfs.Pause(d.mountPoint); err != nil {
		d.log.WithError(err).Warn("NFS clients may get errors until you run: systemctl restart nfs-server")
	} else if paused {
		d.log.Info("restarting the NFS server, which exports this pool")
	}
}

// check refuses what cannot work before anything is changed, and clears a dead mount.
func (d *daemon) check() error {
	if err := errors.Join(control.CheckOutside(d.poolOpts.Paths, d.mountPoint, d.poolOpts.StateRoot), fs.Check(d.fsOpts)); err != nil {
		return err
	}
	if program := d.reports.program; program != "" && disks.Inside(program, d.mountPoint) {
		return fmt.Errorf("the alert command %s is inside the pool, and so may be lost when it is needed; keep it elsewhere", program)
	}
	for {
		m, err := mounts.At(d.mountPoint)
		if errors.Is(err, mounts.ErrNotMounted) {
			break
		} else if err != nil {
			return err
		} else if !m.Dead() {
			return fmt.Errorf("a pool is already mounted at %s; unmount it first with: apprfs umount MOUNTPOINT", d.mountPoint)
		} else if err := m.Detach(); err != nil {
			return fmt.Errorf("clearing the dead mount at %s: %w", d.mountPoint, err)
		}
		d.log.Warn("cleared the mount of a daemon that had died")
	}
	if info, err := os.Stat(d.mountPoint); err == nil && !info.IsDir() {
		return fmt.Errorf("the mount point %s is not a directory", d.mountPoint)
	} else if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

// openWhenFree waits for a daemon that has been unmounted or killed and still has the disks.
func openWhenFree(opts pool.Options) (*pool.Pool, error) {
	for deadline := time.Now().Add(10 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		p, err := pool.Open(opts)
		var busy members.InUseError
		if !errors.As(err, &busy) || busy.Pool == "" || time.Now().After(deadline) {
			return p, err
		}
		all, _ := mounts.All() // without the table there is just more waiting
		if i := slices.IndexFunc(all, func(m mounts.Mount) bool {
			return strings.HasPrefix(m.Source, control.SourcePrefix(busy.Pool)) && !m.Dead()
		}); i >= 0 {
			return nil, fmt.Errorf("this pool is already mounted at %s; unmount it first with: apprfs umount MOUNTPOINT", all[i].Dir)
		}
	}
}

func (d *daemon) serve(socket *control.Server, service *service) (err error) {
	stop, cancel := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer cancel()
	signal.Ignore(syscall.SIGPIPE) // a log that nobody reads any more must not end the mount
	d.fsOpts.Source, d.closed = socket.Source, make(chan struct{})
	jobs := tend.Start(d.pool, d.tendOpts)
	if err = os.MkdirAll(d.mountPoint, 0o755); err == nil {
		d.served, err = fs.Mount(d.pool, jobs, d.mountPoint, d.fsOpts)
	}
	if err != nil {
		jobs.Stop()
		return errors.Join(err, d.pool.Close())
	}
	d.mount = mounts.Mount{Dir: d.mountPoint, Source: socket.Source}
	if err := d.mount.Restrict(d.restrictions); err != nil {
		d.leave()
		jobs.Stop()
		return errors.Join(err, d.pool.Close())
	}
	socket.Serve(d.reports.start(control.Daemon{
		Pool: d.pool, Jobs: jobs, MountPoint: d.mountPoint, Unmount: d.unmount, Annotate: d.annotate,
	}, service))
	reportReady(d.pool, d.log)
	service.ready(d.pool, d.closed)
	d.wait(stop)
	if err := nfs.DropConnection(); err != nil {
		d.log.WithError(err).Warn("files that are still open may hang until the pool is mounted again")
	}
	service.stopping()
	d.reports.closePort()
	d.reports.drives.Stop()
	jobs.Stop()
	d.reports.watcher.Stop()
	defer d.reports.sender.Stop() // after the last commit, which must not wait for a webhook
	if d.closeErr = d.pool.Close(); d.closeErr != nil {
		d.closeErr = fmt.Errorf("the last changes could not be saved: %w", d.closeErr)
	}
	close(d.closed)
	// The kernel lets go of us first and then drops its inodes, which takes seconds if there are a million.
	d.unmounting.Lock()
	defer d.unmounting.Unlock()
	return d.closeErr
}

func (d *daemon) annotate(s *control.Status) {
	s.Config = d.config
	if d.reports.port != nil {
		s.Page = d.reports.port.URL()
	}
	if advice := configAdvice(*s); advice != "" {
		s.Warnings = append(s.Warnings, advice)
	}
}

// wait returns when the mount is gone, and meanwhile gives back memory whenever the pool falls idle.
func (d *daemon) wait(stop context.Context) {
	const idle = 15 * time.Second
	tick := time.NewTicker(idle / 5)
	defer tick.Stop()
	for seen, trimmed := d.pool.Changes.Version(), false; ; {
		select {
		case <-d.served:
			return
		case <-stop.Done():
			d.pauseNFS()
			d.leave()
			return
		case <-tick.C:
		}
		unchanged := d.pool.Changes.Version() == seen
		if unchanged {
			d.pool.DB.Rest()
		}
		quiet := unchanged && d.pool.Activity.SinceIO() > idle
		if quiet && !trimmed {
			d.pool.Store.Trim()
			debug.FreeOSMemory()
			debug.FreeOSMemory() // a sync.Pool lets go only at the second collection
		}
		seen = d.pool.Changes.Version()
		trimmed = quiet
	}
}

// leave takes the mount down on a signal, even if it is in use.
func (d *daemon) leave() {
	if m, err := mounts.At(d.mountPoint); err != nil || m.Source != d.mount.Source {
		return // it was detached, and something else may be there now
	}
	if d.mount.Unmount() != nil {
		d.log.Warn("unmounting while files are open")
		// Pages of shared mappings are still in the kernel.
		if fd, err := unix.Open(d.mountPoint, unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err == nil {
			_ = errors.Join(unix.Syncfs(fd), unix.Close(fd)) // there is nothing else to try
		}
		if err := d.mount.Detach(); err != nil {
			d.log.WithError(err).Error("the mount could not be detached")
		}
	}
	d.awaitKernel()
}

// awaitKernel does not wait long: a copy of the mount in another namespace would keep it for ever.
func (d *daemon) awaitKernel() bool {
	select {
	case <-d.served:
		return true
	case <-time.After(time.Second):
		return false
	}
}

// unmount serves `apprfs umount`.
func (d *daemon) unmount() error {
	d.unmounting.RLock()
	defer d.unmounting.RUnlock()
	if err := d.mount.Unmount(); err != nil {
		return err
	} else if !d.awaitKernel() {
		if err := syscall.Kill(os.Getpid(), syscall.SIGTERM); err != nil {
			return err
		}
	}
	<-d.closed
	return d.closeErr
}
