package tests

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/control"
)

// loop attaches a new image to a loop device, which goes away once it is no longer mounted.
func (r *rig) loop(image string) (device string) {
	r.t.Helper()
	run(r.t, "truncate", "-s", "64M", image)
	device = strings.TrimSpace(run(r.t, "losetup", "--find", "--show", "--partscan", image))
	r.t.Cleanup(func() { run(r.t, "losetup", "--detach", device) })
	return device
}

// ext4 makes a filesystem on a device, and mounts it.
func (r *rig) ext4(device, dir string) {
	r.t.Helper()
	must(r.t, os.MkdirAll(dir, 0o755))
	run(r.t, "mkfs.ext4", "-qF", device)
	must(r.t, unix.Mount(device, dir, "ext4", 0, ""))
}

// shutDown makes a filesystem fail as it does when its device drops off.
func shutDown(t *testing.T, dir string) {
	t.Helper()
	const fsIocShutdown, noLogFlush = 0x8004587d, 2
	fd, err := unix.Open(dir, unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	must(t, err)
	must(t, unix.IoctlSetPointerInt(fd, fsIocShutdown, noLogFlush))
	must(t, unix.Close(fd))
}

func TestSickDiskCanBeUnmountedWhileThePoolRuns(t *testing.T) {
	for _, fault := range []string{"dead", "refuses writes"} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, 4)
			device := r.loop(filepath.Join(r.dir, "image"))
			r.ext4(device, r.disks[0])
			r.mount().write("before", noise(1, 1<<20))
			r.settle()
			want := control.Missing
			if fault == "dead" {
				shutDown(t, r.disks[0])
			} else {
				want = control.Failing
				run(t, "find", r.disks[0], "-type", "d", "-exec", "chattr", "+i", "{}", "+")
				r.write("during", noise(2, 1<<20))
			}
			eventually(t, "status shows the disk", func() bool { return r.status().Disks[0].State == want })
			r.wantExact("before", noise(1, 1<<20))
			eventually(t, "the disk can be unmounted", func() bool { return unix.Unmount(r.disks[0], 0) == nil })
			r.write("after", noise(3, 1<<20))
			if left, err := os.ReadDir(r.disks[0]); err != nil || len(left) > 0 {
				t.Fatalf("the bare mount point holds %v (error: %v)", left, err)
			}
			must(t, unix.Mount(device, r.disks[0], "ext4", 0, ""))
			run(t, "find", r.disks[0], "-type", "d", "-exec", "chattr", "-i", "{}", "+")
			r.settle()
			r.wantState(control.Healthy)
			run(t, binary, "scrub", r.mnt)
		})
	}
}

func TestPartitionsOfOneDriveFailTogether(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3)
	r.tmpfs(r.disks[2], 32<<20)
	drive := r.loop(filepath.Join(r.dir, "image"))
	for i, start := range []string{"2048", "65536"} {
		number := string(rune('1' + i))
		run(t, "addpart", drive, number, start, "60000")
		r.ext4(drive+"p"+number, r.disks[i])
	}
	s := r.mount().status()
	if len(s.Warnings) != 1 || !strings.HasPrefix(s.Warnings[0], r.disks[0]+", "+r.disks[1]+" share a device") ||
		s.Disks[0].Domain != s.Disks[1].Domain || s.Disks[0].Domain == s.Disks[2].Domain {
		t.Errorf("%+v", s)
	}
}

func TestPoolNeverTakesItselfAsADisk(t *testing.T) {
	ways := map[string]func(r *rig, inside, at string){
		"bind":    func(r *rig, inside, at string) { must(r.t, unix.Mount(inside, at, "", unix.MS_BIND, "")) },
		"symlink": func(r *rig, inside, at string) { run(r.t, "ln", "-sfT", inside, at+"/link") },
		"loop":    func(r *rig, inside, at string) { r.ext4(r.loop(inside+"/image"), at) },
		"overlay": func(r *rig, inside, at string) {
			run(r.t, "mkdir", at+".upper", at+".work")
			must(r.t, unix.Mount("overlay", at, "overlay", 0, "lowerdir="+inside+",upperdir="+at+".upper,workdir="+at+".work"))
		},
	}
	for way, lead := range ways {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, 4).mount()
			at := filepath.Join(r.dir, "export")
			run(t, "mkdir", r.path("share"), at)
			if lead(r, r.path("share"), at); way == "symlink" {
				at += "/link"
			} else {
				t.Cleanup(func() { must(t, unix.Unmount(at, 0)) })
			}
			const cause = "cannot be stored in itself"
			wantFailureWith(t, try(t, binary, "disk", "add", r.mnt, at), cause)
			wantFailureWith(t, try(t, binary, "disk", "add", r.mnt, at+"/new"), cause)
			wantFailureWith(t, try(t, binary, "disk", "replace", r.mnt, r.disks[0], at), cause)

			// Nor does it when that turns up, empty, in the place of a disk.
			putBack := r.pull(0)
			r.wantState(control.Degraded)
			must(t, os.Symlink(at, r.disks[0]))
			r.settle()
			if s := r.status(); len(s.Disks) != 4 || !strings.Contains(s.Disks[0].Problem, cause) {
				t.Errorf("%+v", s)
			}
			putBack()
		})
	}
}

func TestMountRefusesADiskThatIsItsMountPointByAnotherName(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3)
	run(t, "mkdir", r.disks[0], r.path("below"))
	must(t, unix.Mount(r.path("below"), r.disks[0], "", unix.MS_BIND, ""))
	wantFailureWith(t, r.tryMount(), "cannot be stored in itself")
}

// A frozen filesystem holds a write in a call that not even SIGKILL ends.
func TestUmountEndsThoughADiskHangs(t *testing.T) {
	t.Parallel()
	r := newRig(t, 6)
	r.ext4(r.loop(filepath.Join(r.dir, "image")), r.disks[2])
	r.mount().write("before", []byte("a"))
	r.settle()
	run(t, "fsfreeze", "--freeze", r.disks[2])
	defer run(t, "fsfreeze", "--unfreeze", r.disks[2])
	r.write("during", []byte("b"))
	out := try(t, binary, "umount", r.mnt)
	if out.status != 0 || !strings.Contains(out.stderr, "Waiting for the daemon") || !strings.Contains(out.stderr, "everything is saved") ||
		!strings.Contains(out.stderr, r.disks[2]) {
		t.Fatalf("%+v", out)
	}
	r.disks = append(r.disks[:2:2], r.disks[3:]...)
	r.mount().wantExact("during", []byte("b"))
}
