package disks_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/disks"
)

// Several transfers are refused at the same moment, so all but one find the refusal known already.
func TestRefusedDirectIOFailsNoDisk(t *testing.T) {
	const transfers, size = 4, 128 << 10
	want := bytes.Repeat([]byte("data"), size/4)
	ways := map[string]func(d *disks.Disk, name string, aligned []byte) error{
		"write": func(d *disks.Disk, name string, aligned []byte) error {
			copy(aligned, want)
			return d.Write(name, func(w disks.Writer) error { return w.Write(aligned) })
		},
		"read": func(d *disks.Disk, name string, aligned []byte) error {
			err := os.WriteFile(filepath.Join(d.Path, name), want, 0o600)
			_, unread := d.ReadAt(name, aligned, 0)
			return errors.Join(err, unread)
		},
	}
	for way, transfer := range ways {
		for _, refusal := range []error{unix.EINVAL, unix.EOPNOTSUPP} {
			t.Run(fmt.Sprint(way, " ", refusal), func(t *testing.T) {
				dir := t.TempDir()
				b, err := disks.OpenDir(dir, false)
				if err != nil {
					t.Fatal(err)
				}
				var arrived, done sync.WaitGroup
				var calls atomic.Int32
				arrived.Add(transfers)
				disks.Intercept(b, func(fd int) error {
					if calls.Add(1) <= transfers {
						arrived.Done()
						arrived.Wait()
					}
					if flags, _ := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0); flags&unix.O_DIRECT != 0 {
						return refusal
					}
					return nil
				})
				d := disks.New(dir, b, disks.DefaultDeadline)
				defer d.Close()
				for i := range transfers {
					done.Go(func() {
						aligned, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
						if err == nil {
							err = transfer(d, fmt.Sprint(i), aligned)
						}
						stored, unread := os.ReadFile(filepath.Join(dir, fmt.Sprint(i)))
						if err = errors.Join(err, unread); err != nil || !bytes.Equal(stored, want) || !bytes.Equal(aligned, want) {
							t.Errorf("the bytes differ (error: %v)", err)
						}
					})
				}
				if done.Wait(); !d.Writable() {
					t.Error(d.Fault())
				}
			})
		}
	}
}
