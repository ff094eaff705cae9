package rig

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// DropCaches empties the whole machine's caches. It needs root.
func DropCaches() error {
	unix.Sync()
	return os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0)
}

// Evict drops the files under dirs from the page cache, and leaves the rest of the machine's cache alone.
func Evict(dirs ...string) error {
	return eachFile(dirs, func(path string, _ fs.FileInfo) error {
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		return errors.Join(f.Sync(), unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED), f.Close())
	})
}

// Stored returns the total size of the files under dirs, as a step.
func (t *Trial) Stored(dirs ...string) (bytes int64) {
	t.Do(func() error {
		return eachFile(dirs, func(_ string, info fs.FileInfo) error {
			bytes += info.Size()
			return nil
		})
	})
	return bytes
}

func eachFile(dirs []string, visit func(path string, info fs.FileInfo) error) (err error) {
	for _, dir := range dirs {
		err = errors.Join(err, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
			if err == nil && info.Mode().IsRegular() {
				err = visit(path, info)
			}
			if path != dir && errors.Is(err, fs.ErrNotExist) {
				return nil // a daemon has just deleted it
			}
			return err
		}))
	}
	return err
}
