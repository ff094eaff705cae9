// Package disks is the only code that touches a data disk: labels, files, health and load, in directories and on
// object stores.
//
// A Backend stores files; a Disk adds a queue, a deadline and a health record.
package disks

// Backend stores the files of one disk. Names are relative and use slashes. A missing file gives an error
// that matches fs.ErrNotExist, and a full disk one that matches syscall.ENOSPC.
type Backend interface {
	// Create starts an empty file in place of any other of that name, making its directories.
	Create(name string) (Writer, error)
	// ReadAt fills p and returns fewer bytes, with no error, only at the end of the file.
	ReadAt(name string, p []byte, off int64) (int, error)
	// List returns the entries of a directory, sorted by name; none if it does not exist. "." is the top.
	List(dir string) ([]Entry, error)
	// Rename replaces to atomically, and durably once it returns. An object store has none, and needs none.
	Rename(from, to string) error
	// Remove deletes a file or an empty directory. It may come back after a power cut.
	Remove(name string) error
	// Sync makes an existing file and its name durable.
	Sync(name string) error
	// Usage reports space without waking the disk.
	Usage() (Usage, error)
	// Check fails, without waking the disk, if it is no longer at its path.
	Check() error
	// Lock claims the disk for this process until Close, or returns ErrLocked.
	Lock() error
	// Place tells where the disk lives.
	Place() Place
	Close() error
}

// LogDir holds the only files that may grow after a Sync. Its files of one name must hold the same bytes, as far
// as each goes.
const LogDir = "journal"

// Writer appends to a new file.
type Writer interface {
	Write(p []byte) error
	// Sync makes the bytes so far, and the file's name, durable.
	Sync() error
	Close() error
}

// Entry is one name in a directory.
type Entry struct {
	Name string
	Size int64
	Dir  bool
}

// Usage is the space of the filesystem that holds a disk, in bytes.
type Usage struct{ Total, Free int64 }

// Place identifies the storage behind a disk.
type Place struct {
	// Device is equal for disks that share their space.
	Device string
	// Domain names what the disk fails together with, if that is more than its Device: an endpoint, or the drives
	// under a partition or volume, joined by "+".
	Domain string
	// Mount is where the disk's filesystem is mounted, if it is a local one.
	Mount string
}

// Opener gives the Backend at a path. With create, a missing directory is made.
type Opener func(path string, create bool) (Backend, error)

// Alignment is the multiple of address, offset and length at which I/O can bypass the page cache.
const Alignment = 4096
