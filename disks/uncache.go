package disks

import "golang.org/x/sys/unix"

// Uncache has the kernel drop its copy of a synced file, so that the next read comes from the drive. Whatever is
// wrong with the file is left for that read to find.
func (d *Disk) Uncache(name string) {
	local, ok := d.backend.(*dir)
	if !ok {
		return
	}
	_ = d.run(func() error {
		fd, err := local.open(name, unix.O_RDONLY)
		if err != nil {
			return err
		}
		defer unix.Close(fd) //nolint:errcheck // nothing was written
		return unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED)
	})
}
