// Package fs serves a pool through FUSE, on go-fuse's raw API. It is the only package that knows FUSE, and the
// only one that turns errors into errno values.
package fs

import (
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/mounts"
	"github.com/apprfs/apprfs/internal/admin/nfs"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend"
	"github.com/apprfs/apprfs/internal/tend/ffmpeg"
)

const (
	device     = "/dev/fuse"
	maxRequest = 1 << 20
	// maxBackground bounds the kernel's read-ahead requests, each of which holds a buffer here.
	maxBackground = 16
	readAheadKiB  = "4096"
	// maxWaiting is go-fuse's limit on the threads that wait for a request.
	maxWaiting = 16
	// cacheTime can be long because every change but a loss comes through the kernel.
	cacheTime = 24 * time.Hour
)

var cores = runtime.GOMAXPROCS(0)

// Options configure a mount.
type Options struct {
	// Source is what the mount table shows in place of a device.
	Source     string
	AllowOther bool
	// Sync makes every change durable before it returns, and DirSync every change to a directory.
	Sync, DirSync bool
}

// Check fails if this process could not mount at all.
func Check(opts Options) error {
	if _, err := os.Stat(device); err != nil {
		return fmt.Errorf("%s is missing; load the fuse module (modprobe fuse), or give the container that device", device)
	}
	f, err := os.OpenFile(device, os.O_RDWR, 0)
	if err != nil {
		return fmt.Errorf("FUSE is not available: %w", err)
	}
	var probe unix.Stat_t
	if err := errors.Join(unix.Fstat(int(f.Fd()), &probe), f.Close()); err != nil {
		return err
	} else if probe.Mode&unix.S_IFMT != unix.S_IFCHR || probe.Rdev != unix.Mkdev(10, 229) {
		return fmt.Errorf("%s is not the FUSE device; load the fuse module (modprobe fuse), or give the container that device", device)
	} else if os.Geteuid() == 0 {
		return nil
	}
	if _, err := exec.LookPath(mounts.Helper); err != nil {
		return fmt.Errorf("an ordinary user needs %s to mount; install the fuse3 package", mounts.Helper)
	}
	if conf, _ := os.ReadFile("/etc/fuse.conf"); opts.AllowOther && !allowsOther(string(conf)) {
		return errors.New("--allow-other needs the line user_allow_other in /etc/fuse.conf")
	}
	return nil
}

func allowsOther(conf string) bool {
	for line := range strings.Lines(conf) {
		if strings.TrimSpace(line) == "user_allow_other" {
			return true
		}
	}
	return false
}

// Mount serves p at dir. The channel is closed once the kernel has let go of the mount.
func Mount(p *pool.Pool, t *tend.Tender, dir string, opts Options) (<-chan struct{}, error) {
	fuseOpts := &fuse.MountOptions{
		Name: mounts.Subtype, FsName: opts.Source, AllowOther: opts.AllowOther,
		Options:  []string{"default_permissions", "noatime"},
		MaxWrite: maxRequest, MaxBackground: maxBackground, MaxInflightRequestBytes: int(p.Memory.Requests()),
		EnableAcl: true, EnableSymlinkCaching: true, ExplicitDataCacheControl: true, DisableSplice: true,
		// The kernel's write-back cache stays off: it would keep writes from us for longer than a crash may lose.
		ExtraCapabilities: fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_EXPORT_SUPPORT | fuse.CAP_DONT_MASK |
			fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_ASYNC_DIO,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH | fuse.CAP_ALLOW_IDMAP,
		Logger:               log.New(p.Log.WithField("from", "fuse").WriterLevel(logrus.WarnLevel), "", 0),
	}
	target := dir
	if p.ReadOnly != "" {
		fuseOpts.Options = append(fuseOpts.Options, "ro")
	}
	if opts.Sync {
		fuseOpts.Options = append(fuseOpts.Options, "sync")
	}
	if os.Geteuid() == 0 {
		fd, err := mountAsRoot(dir, opts, p.ReadOnly != "")
		if err != nil {
			return nil, err
		}
		if err := nfs.KeepConnection(fd); err != nil {
			p.Log.WithError(err).Warn("NFS clients may get errors if the daemon crashes")
		}
		target = fmt.Sprintf("/dev/fd/%d", fd)
	}
	files := newFilesystem(p, t)
	p.Activity.AttachHandles(files.isOpenForWriting)
	restored := newRestoredFS(files)
	server, err := fuse.NewServer(&syncingFS{restoredFS: restored, sync: opts.Sync, dirSync: opts.DirSync}, target, fuseOpts)
	if err != nil {
		return nil, fmt.Errorf("mounting at %s: %w", dir, err)
	}
	// Each thread that waits for a request keeps one of Go's processors. With none to spare, the runtime takes them
	// back and hands them round after every request. go-fuse has already chosen how many wait: one more than the cores.
	runtime.GOMAXPROCS(cores + min(cores, maxWaiting) + 4)
	p.Pages.Attach(func(ino meta.Ino) { server.InodeNotify(uint64(ino), 0, 0) })
	t.ServeVideos(ffmpeg.Host{Changed: restored.changed})
	done := make(chan struct{})
	go func() {
		defer close(done)
		server.Serve()
		p.Pages.Attach(nil)
		p.Orphans.ForgetAll()
	}()
	if m, err := mounts.At(dir); err == nil {
		// Only root may, and the pool reads ahead by itself as well.
		_ = os.WriteFile("/sys/class/bdi/"+m.Device+"/read_ahead_kb", []byte(readAheadKiB), 0)
	}
	return done, nil
}

// mountAsRoot does not leave this to go-fuse, whose descriptor child processes would inherit and keep open.
func mountAsRoot(dir string, opts Options, readOnly bool) (fd int, err error) {
	if fd, err = unix.Open(device, unix.O_RDWR|unix.O_CLOEXEC, 0); err != nil {
		return 0, fmt.Errorf("opening %s: %w", device, err)
	}
	data := fmt.Sprintf("fd=%d,rootmode=%o,user_id=0,group_id=%d,default_permissions,max_read=%d", fd, unix.S_IFDIR, os.Getegid(), maxRequest)
	if opts.AllowOther {
		data += ",allow_other"
	}
	flags := uintptr(unix.MS_NOATIME)
	if readOnly {
		flags |= unix.MS_RDONLY
	}
	if opts.Sync {
		flags |= unix.MS_SYNCHRONOUS
	}
	if opts.DirSync {
		flags |= unix.MS_DIRSYNC
	}
	if err := unix.Mount(opts.Source, dir, "fuse."+mounts.Subtype, flags, data); err != nil {
		return 0, errors.Join(fmt.Errorf("mounting at %s: %w", dir, err), unix.Close(fd))
	}
	return fd, nil
}
