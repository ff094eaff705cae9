package spindle

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
)

// Command returns the server that Start runs. It is a process of its own because one that dies while it waits for
// its own filesystem can never end.
func Command() *cobra.Command {
	cmd := &cobra.Command{Use: "spindle DIR COUNT BYTES", Hidden: true, Args: cobra.ExactArgs(3)}
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		count, err1 := strconv.Atoi(args[1])
		size, err2 := strconv.Atoi(args[2])
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		return serve(args[0], count, size)
	}
	return cmd
}

// serve mounts images named 0, 1... at dir, prints a line, and goes on until its input ends.
func serve(dir string, count, size int) error {
	signal.Ignore(os.Interrupt, syscall.SIGTERM) // the filesystems on the images must be unmounted first
	var images []*image
	for range count {
		data, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
		if err != nil {
			return fmt.Errorf("reserving memory for a drive: %w", err)
		}
		images = append(images, &image{data: data})
	}
	root := &fs.Inode{}
	server, err := fs.Mount(dir, root, &fs.Options{
		MountOptions: fuse.MountOptions{FsName: "spindle", DirectMountStrict: true, DisableSplice: true, MaxWrite: 1 << 20},
		OnAdd: func(ctx context.Context) {
			for i, file := range images {
				root.AddChild(strconv.Itoa(i), root.NewPersistentInode(ctx, file, fs.StableAttr{}), false)
			}
		},
	})
	if err != nil {
		return err
	}
	fmt.Println("ready")
	_, err = io.Copy(io.Discard, os.Stdin)
	// A loop device lets go of its image a moment after it is detached.
	err = errors.Join(err, unix.Unmount(dir, unix.MNT_DETACH))
	server.Wait()
	return err
}

// countsAttribute is an image's extended attribute that holds its Counts, as JSON.
const countsAttribute = "user.counts"

// image is a file in memory that answers when a hard disk would.
type image struct {
	fs.Inode

	// mu is held until a request is answered, since a drive does one thing at a time.
	mu    sync.Mutex
	model model
	data  []byte
}

func (i *image) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	out.Mode = 0o600
	out.Size = uint64(len(i.data))
	return 0
}

func (i *image) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return nil, fuse.FOPEN_DIRECT_IO, 0
}

func (i *image) Read(_ context.Context, _ fs.FileHandle, dest []byte, off int64) (fuse.ReadResult, syscall.Errno) {
	i.mu.Lock()
	defer i.mu.Unlock()
	part := i.part(off, len(dest))
	time.Sleep(time.Until(i.model.read(time.Now(), off, int64(len(part)))))
	return fuse.ReadResultData(part), 0
}

func (i *image) Write(_ context.Context, _ fs.FileHandle, data []byte, off int64) (uint32, syscall.Errno) {
	i.mu.Lock()
	defer i.mu.Unlock()
	part := i.part(off, len(data))
	answer := i.model.write(time.Now(), off, int64(len(part)))
	n := copy(part, data)
	time.Sleep(time.Until(answer))
	return uint32(n), 0
}

func (i *image) Fsync(context.Context, fs.FileHandle, uint32) syscall.Errno {
	i.mu.Lock()
	defer i.mu.Unlock()
	time.Sleep(time.Until(i.model.flush(time.Now())))
	return 0
}

func (i *image) Getxattr(_ context.Context, name string, dest []byte) (uint32, syscall.Errno) {
	if name != countsAttribute {
		return 0, syscall.ENODATA
	}
	i.mu.Lock()
	defer i.mu.Unlock()
	text, _ := json.Marshal(i.model.counts) // numbers cannot fail
	if copy(dest, text) < len(text) {
		return uint32(len(text)), syscall.ERANGE
	}
	return uint32(len(text)), 0
}

// part returns so much of a range as lies in the image.
func (i *image) part(off int64, size int) []byte {
	rest := i.data[min(off, int64(len(i.data))):]
	return rest[:min(size, len(rest))]
}
