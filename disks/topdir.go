package disks

import (
	"errors"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

var errReplaced = errors.New("it is no longer the directory that was opened: it was unmounted or replaced")

// topDir is the directory of a disk. A descriptor of it is held, which keeps its filesystem from being unmounted.
// While the disk is failing it is loose instead: opened for each call, and refused if it is another directory.
type topDir struct {
	path     string
	identity os.FileInfo

	mu     sync.Mutex
	held   *os.File // nil while loose, and once closed
	closed bool
}

func (t *topDir) open(path string) (err error) {
	t.path = path
	if t.held, err = os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0); err != nil {
		return err
	}
	if t.identity, err = t.held.Stat(); err != nil {
		return errors.Join(err, t.held.Close())
	}
	return nil
}

func (t *topDir) reopen() (*os.File, error) {
	f, err := os.OpenFile(t.path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if errors.Is(err, os.ErrNotExist) {
		return nil, errReplaced // a vanished disk must not read as one missing file
	} else if err != nil {
		return nil, err
	}
	found, err := f.Stat()
	if err == nil && !os.SameFile(found, t.identity) {
		err = errReplaced
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// use runs call on a descriptor that stays open meanwhile.
func (t *topDir) use(call func(fd int) error) error {
	t.mu.Lock()
	held, closed := t.held, t.closed
	t.mu.Unlock()
	if closed {
		return os.ErrClosed
	}
	if held != nil {
		if ran, err := control(held, call); ran {
			return err
		}
	}
	f, err := t.reopen()
	if err != nil {
		return err
	}
	defer f.Close() //nolint:errcheck // nothing is written to it
	_, err = control(f, call)
	return err
}

// control runs call, unless f has been closed.
func control(f *os.File, call func(fd int) error) (ran bool, err error) {
	conn, err := f.SyscallConn()
	if err != nil {
		return false, err
	}
	if closed := conn.Control(func(fd uintptr) { err = call(int(fd)) }); closed != nil {
		return false, closed
	}
	return true, err
}

func (t *topDir) loose() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.held == nil
}

// hold ends a loose spell.
func (t *topDir) hold() error {
	if !t.loose() {
		return nil
	}
	f, err := t.reopen()
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.held != nil || t.closed {
		return f.Close()
	}
	t.held = f
	return nil
}

// loosen gives up the descriptor, and with it the lock. A call that is under way keeps it open until it ends.
func (t *topDir) loosen() {
	t.mu.Lock()
	held := t.held
	t.held = nil
	t.mu.Unlock()
	if held != nil {
		unlock(held)
		go held.Close() //nolint:errcheck // it waits for calls that may hang, and nothing was written to it
	}
}

func (t *topDir) close() error {
	t.mu.Lock()
	held := t.held
	t.held, t.closed = nil, true
	t.mu.Unlock()
	if held == nil {
		return nil
	}
	unlock(held)
	return held.Close()
}

// unlock comes before closing, since a child that is between fork and exec shares the descriptor and would keep the lock.
func unlock(f *os.File) {
	_, _ = control(f, func(fd int) error { return unix.Flock(fd, unix.LOCK_UN) }) // closing does the same, later
}
