package logs

import (
	"errors"
	"os"
)

// File is a log that takes at most twice its limit: past the limit it is renamed to PATH.1 and begun again.
type File struct {
	path  string
	limit int64
	// opened is told of each file that is begun.
	opened func(*os.File) error
	file   *os.File
}

// Open appends to the log at path.
func Open(path string, limit int64, opened func(*os.File) error) (*File, error) {
	f := &File{path: path, limit: limit, opened: opened}
	return f, f.open()
}

func (f *File) open() error {
	next, err := os.OpenFile(f.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	if f.file != nil {
		err = f.file.Close()
	}
	f.file = next
	return errors.Join(err, f.opened(next))
}

// Write is not safe for concurrent use; logrus holds a lock.
func (f *File) Write(line []byte) (int, error) {
	if len(line) == 0 {
		return 0, nil
	}
	if info, err := f.file.Stat(); err == nil && info.Size() >= f.limit {
		_ = os.Rename(f.path, f.path+".1") // it may have been deleted
		_ = f.open()                       // a long log is better than none
	}
	return f.file.Write(line)
}
