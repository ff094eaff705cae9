package disks

// New lets tests put a Disk over a Backend that they hold.
var New = newDisk

// Intercept has before see each read and write of a directory's files first, and fail it by returning an error.
func Intercept(b Backend, before func(fd int) error) {
	through := func(call func(int, []byte, int64) (int, error)) func(int, []byte, int64) (int, error) {
		return func(fd int, p []byte, off int64) (int, error) {
			if err := before(fd); err != nil {
				return -1, err
			}
			return call(fd, p, off)
		}
	}
	d := b.(*dir)
	d.pread, d.pwrite = through(d.pread), through(d.pwrite)
}
