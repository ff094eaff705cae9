package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

// dataDisks is how many of the disks hold data at parity 2.
const dataDisks = rig.DiskCount - 2

// system is a filesystem under test, at its trial's mount point. It is unmounted when the trial ends.
type system interface {
	// protect returns when all that has been written has its parity and is durable.
	protect() error
	// settle is protect, and any background work that follows.
	settle() error
	// forget drops what the system itself has cached.
	forget()
}

func makeDirs(dirs ...string) rig.Step {
	return func() (err error) {
		for _, dir := range dirs {
			err = errors.Join(err, os.MkdirAll(dir, 0o755))
		}
		return err
	}
}

// mount mounts a device until the trial ends.
func mount(t *rig.Trial, device, dir, kind, options string) {
	t.Do(makeDirs(dir), func() error {
		if err := unix.Mount(device, dir, kind, unix.MS_NOATIME, options); err != nil {
			return fmt.Errorf("mounting %s as %s: %w", device, kind, err)
		}
		t.Cleanup(func() error { return unix.Unmount(dir, 0) })
		return nil
	})
}

func syncfs(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(unix.Syncfs(int(f.Fd())), f.Close())
}

type apprfs struct {
	*rig.Pool
	trial *rig.Trial
	peak  float64 // resident MiB, of all its daemons that have ended
}

func startApprfs(t *rig.Trial, build rig.Build, flags ...string) *apprfs {
	a := &apprfs{Pool: t.NewPool(build, flags...), trial: t}
	t.Do(a.Start)
	return a
}

func (a *apprfs) protect() error { return a.Sync() }
func (a *apprfs) settle() error  { return a.Settle() }
func (a *apprfs) forget()        { a.remount(0) }

// remount leaves out so many disks.
func (a *apprfs) remount(gone int) {
	a.stop()
	all := a.Disks
	a.Disks = all[gone:]
	a.trial.Do(a.Start)
	a.Disks = all
}

func (a *apprfs) stop() {
	a.peak = max(a.peak, a.Usage(a.trial).Peak)
	a.trial.Do(a.Stop)
}

// btrfs is raid6, with three copies of its metadata.
type btrfs struct{ mountPoint string }

func startBtrfs(t *rig.Trial, devices []string) btrfs {
	t.Do(rig.Command("mkfs.btrfs", append([]string{"-q", "-f", "--nodiscard", "-d", "raid6", "-m", "raid1c3"}, devices...)...))
	if !t.Failed() {
		mount(t, devices[0], t.MountPoint(), "btrfs", "nodiscard,device="+strings.Join(devices, ",device="))
	}
	return btrfs{t.MountPoint()}
}

func (b btrfs) protect() error { return syncfs(b.mountPoint) }
func (b btrfs) settle() error  { return b.protect() }
func (b btrfs) forget()        {}

// loopDevices makes a block device of each disk, from a sparse file of that size.
func loopDevices(t *rig.Trial, size int64) (devices []string) {
	for _, image := range t.DiskDirs() {
		t.Do(rig.Command("truncate", "--size", fmt.Sprint(size), image), func() error {
			device, err := rig.Output("losetup", "--find", "--show", image)
			if err != nil {
				return err
			}
			t.Cleanup(rig.Command("losetup", "--detach", device))
			devices = append(devices, device)
			// Direct I/O spares a second copy in the page cache. Old kernels refuse it on tmpfs.
			_ = rig.Run("losetup", "--direct-io=on", device)
			return nil
		})
	}
	return devices
}

// snapraid is mergerfs over four data disks, and SnapRAID with two parity disks.
type snapraid struct{ dir, config string }

func startSnapraid(t *rig.Trial) snapraid {
	s := snapraid{t.Dir, filepath.Join(t.Dir, "snapraid.conf")}
	dirs := t.DiskDirs()
	config := fmt.Sprintf("parity %s/parity\n2-parity %s/parity\n", dirs[dataDisks], dirs[dataDisks+1])
	for i, dir := range dirs[:dataDisks] {
		config += fmt.Sprintf("data d%d %s\ncontent %s.content\n", i, dir, dir)
	}
	// Random placement, since on one device every branch has the same free space and one would get all the files.
	const options = "cache.files=partial,dropcacheonclose=true,category.create=rand,minfreespace=0,noatime"
	t.Do(makeDirs(dirs...), makeDirs(t.MountPoint()),
		func() error { return os.WriteFile(s.config, []byte(config), 0o600) },
		rig.Command("mergerfs", "-o", options, strings.Join(dirs[:dataDisks], ":"), t.MountPoint()))
	if !t.Failed() {
		t.Cleanup(func() error { return unix.Unmount(t.MountPoint(), 0) })
	}
	return s
}

func (s snapraid) protect() error {
	if err := syncfs(s.dir); err != nil {
		return err
	}
	// The test options only let its disks share a device, and spare it a self-test at each start.
	return rig.Run("snapraid", "-c", s.config, "--test-skip-device", "--test-skip-self", "--force-empty", "--force-zero", "-q", "sync")
}

func (s snapraid) settle() error { return s.protect() }
func (s snapraid) forget()       {}
