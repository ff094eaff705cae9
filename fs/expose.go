package fs

import (
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/mounts"
)

// exposer hands ffmpeg a video, which must be a file to seek in. Each is the root of a small filesystem of its own
// that no path leads to: so nothing is copied, the pool's permissions stay as they are, and its mount is not kept busy.
//
// This process holds the file only by an O_PATH descriptor, and so never waits for its own answer, which would
// outlast even SIGKILL.
type exposer struct{ log *log.Logger }

const exposedType = "apprfs-video"

func (e exposer) expose(content *io.SectionReader) (*os.File, func(), error) {
	one := &oneFile{RawFileSystem: fuse.NewDefaultRawFileSystem(), size: content.Size(), content: content}
	// Under root, ffmpeg runs as another user.
	root := os.Geteuid() == 0
	opts := &fuse.MountOptions{
		Name: exposedType, FsName: exposedType, AllowOther: root, DirectMount: root, Options: []string{"ro"},
		DisableSplice: true, DisableXAttrs: true, DisabledCapabilities: fuse.CAP_PASSTHROUGH | fuse.CAP_ALLOW_IDMAP, Logger: e.log,
	}
	fd, err := -1, errors.ErrUnsupported
	if root {
		fd, err = serveDetached(one, opts)
	}
	if err != nil {
		fd, err = serveAndDetach(one, opts)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("handing the video to ffmpeg: %w", err)
	}
	file := os.NewFile(uintptr(fd), "video")
	return file, func() {
		_ = file.Close() // nothing was written; the filesystem ends with its last user
		one.mu.Lock()
		defer one.mu.Unlock()
		one.content = nil
	}, nil
}

// serveDetached makes a mount that is never attached, which takes privileges and Linux 5.2.
func serveDetached(one *oneFile, opts *fuse.MountOptions) (root int, err error) {
	config, err := unix.Fsopen("fuse", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return 0, err
	}
	defer unix.Close(config) //nolint:errcheck // nothing was written
	dev, err := unix.Open(device, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	for name, value := range map[string]string{
		"fd": strconv.Itoa(dev), "rootmode": strconv.FormatUint(unix.S_IFREG, 8), "user_id": "0", "group_id": "0", "subtype": exposedType,
	} {
		err = errors.Join(err, unix.FsconfigSetString(config, name, value))
	}
	if err = errors.Join(err, unix.FsconfigSetFlag(config, "allow_other"), unix.FsconfigCreate(config)); err == nil {
		root, err = unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_RDONLY|unix.MOUNT_ATTR_NOEXEC)
	}
	if err != nil {
		return 0, errors.Join(err, unix.Close(dev))
	}
	given := *opts
	given.DirectMount = false
	server, err := fuse.NewServer(one, fmt.Sprintf("/dev/fd/%d", dev), &given)
	if err != nil {
		return 0, errors.Join(err, unix.Close(root))
	}
	go server.Serve()
	return root, nil
}

// serveAndDetach mounts on a private file for a moment.
func serveAndDetach(one *oneFile, opts *fuse.MountOptions) (root int, err error) {
	dir, err := os.MkdirTemp("", exposedType)
	if err != nil {
		return 0, err
	}
	path := filepath.Join(dir, "video")
	defer func() { _ = errors.Join(unix.Unlink(path), unix.Rmdir(dir)) }() // they are empty
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		return 0, err
	}
	server, err := fuse.NewServer(one, path, opts)
	if err != nil {
		return 0, err
	}
	go server.Serve()
	root, err = unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if attached := (mounts.Mount{Dir: path}).Detach(); attached != nil && err == nil {
		return 0, errors.Join(attached, unix.Close(root))
	}
	return root, err
}

// oneFile is a filesystem whose root is a read-only file.
type oneFile struct {
	fuse.RawFileSystem
	size    int64
	mu      sync.RWMutex
	content io.ReaderAt // nil once it has been released
}

func (f *oneFile) GetAttr(_ cancel, _ *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.Attr = fuse.Attr{Ino: fuse.FUSE_ROOT_ID, Mode: syscall.S_IFREG | 0o444, Nlink: 1, Size: uint64(f.size)}
	out.SetTimeout(cacheTime)
	return fuse.OK
}

func (f *oneFile) Open(_ cancel, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.OpenFlags = fuse.FOPEN_KEEP_CACHE
	return fuse.OK
}

func (f *oneFile) Read(_ cancel, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if f.content == nil {
		return nil, fuse.EIO
	}
	return readFrom(f.content, in, buf)
}

func readFrom(content io.ReaderAt, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	n, err := content.ReadAt(buf[:min(len(buf), int(in.Size))], int64(in.Offset))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fuse.EIO
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}
