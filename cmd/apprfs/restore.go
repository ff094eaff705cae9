package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/mounts"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
)

func newRestoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE (-o OUT | --adopt)",
		Short: "Redraw the lost frames of a damaged video",
		Long: `Make a new video in which the frames that FILE has lost are redrawn, and write it to OUT.

With --adopt it takes the place of FILE instead. That is final: what survives of the original is deleted,
so the file cannot become exact again, even if the lost disks return.`,
		Example: "  apprfs restore /mnt/pool/film.mp4 -o film.mp4\n  apprfs restore --adopt /mnt/pool/film.mp4",
		Args:    arguments(1, 1),
	}
	out := cmd.Flags().StringP("output", "o", "", "`file` to write, which must not exist")
	adopt := cmd.Flags().Bool("adopt", false, "make the restored video the file, for good")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *adopt == (*out != "") {
			return usageError{errors.New("give either -o OUT or --adopt")}
		}
		// A signal must leave time to remove what has been written.
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
		defer stop()
		video, err := findVideo(args[0])
		if err == nil && *adopt {
			err = video.adopt(ctx, cmd.OutOrStdout())
		} else if err == nil {
			err = video.restoreTo(ctx, *out, cmd.OutOrStdout())
		}
		if err != nil {
			return fmt.Errorf("%s cannot be restored: %w", printable(args[0]), err)
		}
		caveats, _ := video.client.Caveats(ctx, video.ino) // the daemon of an earlier release has none
		printCaveats(cmd.OutOrStdout(), "", caveats)
		return nil
	}
	return cmd
}

// pooledVideo is a file and the daemon that has it.
type pooledVideo struct {
	path   string
	ino    meta.Ino
	mode   os.FileMode
	client *control.Client
}

func findVideo(path string) (*pooledVideo, error) {
	var st unix.Stat_t
	if _, err := readInfo(path); err != nil {
		return nil, err
	} else if err := unix.Stat(path, &st); err != nil {
		return nil, err
	} else if st.Ino > math.MaxInt64>>1 {
		return nil, errors.New("it is a restored copy already; copy it, or name the damaged video")
	}
	all, err := mounts.All()
	device := fmt.Sprintf("%d:%d", unix.Major(st.Dev), unix.Minor(st.Dev))
	i := slices.IndexFunc(all, func(m mounts.Mount) bool { return m.Device == device })
	if i < 0 {
		return nil, errors.Join(errors.New("not in a mounted apprfs pool"), err)
	}
	client, err := control.Connect(all[i].Dir)
	if err == nil && client.Mount.Device != device {
		err = fmt.Errorf("another pool is mounted over its own, at %s", all[i].Dir)
	}
	return &pooledVideo{path, meta.Ino(st.Ino), os.FileMode(st.Mode & 0o666), client}, err
}

func (v *pooledVideo) adopt(ctx context.Context, w io.Writer) error {
	if err := withProgress(ctx, v.client, func() error { return v.client.Adopt(ctx, v.ino) }); err != nil && ctx.Err() != nil {
		return errors.New("interrupted; apprfs info shows whether it had been adopted by then")
	} else if err != nil {
		return err
	}
	fmt.Fprintf(w, "%s is now the restored video, and is marked as restored.\n"+
		"This is final: it will not become exact again, even if the lost disks return.\n", printable(v.path))
	if info, err := readInfo(v.path); err == nil && info.State == content.Degraded {
		fmt.Fprintln(w, "It has all the parity that the disks present allow, and gets the rest once the missing ones are replaced.")
	}
	return nil
}

func (v *pooledVideo) restoreTo(ctx context.Context, path string, w io.Writer) error {
	exists := fmt.Errorf("%s exists; remove it, or choose another name", printable(path))
	if _, err := os.Lstat(path); err == nil {
		return exists
	} else if !errors.Is(err, os.ErrNotExist) {
		return err
	}
	out, err := newOutput(path, v.mode)
	if err != nil {
		return err
	}
	defer out.close()
	var content io.ReadCloser
	var size int64
	err = withProgress(ctx, v.client, func() (err error) {
		content, size, err = v.client.Restored(ctx, v.ino)
		return err
	})
	if err != nil {
		return err
	}
	defer content.Close() //nolint:errcheck // it is only read
	switch err := out.fill(content, size); {
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return fmt.Errorf("there is no room for %s at %s; free some, or choose another place", bytesText(size), printable(path))
	case errors.Is(err, os.ErrExist):
		return exists
	case err != nil:
		return err
	}
	fmt.Fprintf(w, "Wrote %s (%s), with the lost frames redrawn.\n", printable(path), bytesText(size))
	return nil
}

// output is a file that gets its name only once it is whole.
type output struct {
	file *os.File
	path string
	// temporary is its name meanwhile, on a filesystem that cannot do without one.
	temporary string
}

func newOutput(path string, mode os.FileMode) (o *output, err error) {
	o = &output{path: path}
	dir, _ := filepath.Split(path)
	if o.file, err = os.OpenFile(dir+".", os.O_WRONLY|unix.O_TMPFILE, mode); errors.Is(err, syscall.EOPNOTSUPP) {
		o.temporary = fmt.Sprintf("%s.apprfs-restore-%d", dir, os.Getpid())
		o.file, err = os.OpenFile(o.temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	}
	if err != nil {
		return nil, fmt.Errorf("%s cannot be created: %w", printable(path), errors.Unwrap(err))
	}
	return o, nil
}

func (o *output) fill(content io.Reader, size int64) error {
	shown := newBar("write")
	defer shown.remove()
	for done := int64(0); done < size; {
		n, err := io.CopyN(o.file, content, min(size-done, 4<<20))
		done += n
		if err != nil {
			return err
		}
		shown.set(done, size)
	}
	if err := o.file.Sync(); err != nil {
		return err
	} else if o.temporary == "" {
		return unix.Linkat(unix.AT_FDCWD, fmt.Sprintf("/proc/self/fd/%d", o.file.Fd()), unix.AT_FDCWD, o.path, unix.AT_SYMLINK_FOLLOW)
	}
	err := unix.Renameat2(unix.AT_FDCWD, o.temporary, unix.AT_FDCWD, o.path, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) { // NFS
		return unix.Link(o.temporary, o.path)
	}
	return err
}

func (o *output) close() {
	_ = o.file.Close() // it has been synced, or is not wanted
	if o.temporary != "" {
		_ = os.Remove(o.temporary) // it is gone if it was renamed
	}
}
