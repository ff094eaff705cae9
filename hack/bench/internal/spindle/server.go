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
	cmd := &cobra.Command{Use: "spindle DIR COUNT BYTES EXPECTED", Hidden: true, Args: cobra.ExactArgs(4)}
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		count, err1 := strconv.Atoi(args[1])
		size, err2 := strconv.Atoi(args[2])
		expected, err3 := strconv.Atoi(args[3])
		if err := errors.Join(err1, err2, err3); err != nil {
			return err
		}
		return serve(args[0], count, size, expected)
	}
	return cmd
}

// serve mounts images named 0, 1... at dir, prints a line, and goes on until its input ends.
func serve(dir string, count, size, expected int) error {
	signal.Ignore(os.Interrupt, syscall.SIGTERM) // the filesystems on the images must be unmounted first
	memory, err := newStock(expected)
	if err != nil {
		return err
	}
	var images []*image
	for range count {
		data, err := mapMemory(size)
		if err != nil {
			return err
		}
		images = append(images, &image{data: data, stock: memory, supplied: map[int64]bool{}})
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
	stock *stock
	// supplied has the offsets of the pieces that have been written to.
	supplied map[int64]bool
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
	for at := off - off%pieceSize; at < off+int64(len(part)); at += pieceSize {
		if !i.supplied[at] {
			i.supplied[at] = true
			i.stock.supply(i.part(at, pieceSize))
		}
	}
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
