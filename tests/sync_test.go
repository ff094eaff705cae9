package tests

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// durableChange is one way to ask for durability. The file at path holds "old", durably, when it starts.
type durableChange struct {
	flags []string
	do    func(t *testing.T, path string)
	// want is what the file must hold after a crash; nil if it must be gone.
	want []byte
}

func durableChanges() map[string]durableChange {
	data, old := bytes.Repeat([]byte("x"), 256<<10), []byte("old")
	// The first way to open goes around the kernel's cache, and the second through it.
	const fresh, cached = os.O_WRONLY | os.O_TRUNC, os.O_RDWR
	with := func(flags int, want []byte, do func(*testing.T, *os.File)) durableChange {
		return durableChange{want: want, do: func(t *testing.T, path string) {
			f := openForTest(t, path, flags)
			do(t, f)
			must(t, f.Close())
		}}
	}
	write := func(t *testing.T, f *os.File) { pwrite(t, f, data, 0) }
	writeWith := func(flags int) func(*testing.T, *os.File) {
		return func(t *testing.T, f *os.File) {
			_, err := unix.Pwritev2(int(f.Fd()), [][]byte{data}, 0, flags)
			must(t, err)
		}
	}
	source := func(t *testing.T, f *os.File) int {
		_, err := writeSynced(f.Name()+".source", data)
		must(t, err)
		src := openForTest(t, f.Name()+".source", os.O_RDONLY)
		return int(src.Fd())
	}
	script := func(text string, want []byte, flags ...string) durableChange {
		return durableChange{flags, func(t *testing.T, path string) { bash(t, filepath.Dir(path), text) }, want}
	}
	// A write that extends the file would not be asynchronous.
	const fio = `truncate -s 256k file; fio --name=j --filename=file --rw=write --size=256k --bs=64k --iodepth=4 --buffer_pattern='"x"' --scramble_buffers=0 \
		--overwrite=0 --fallocate=none --create_on_open=1 --invalidate=0 --direct=1 --sync=dsync --ioengine=`
	return map[string]durableChange{
		"O_SYNC, fresh":     with(fresh|unix.O_SYNC, data, write),
		"O_DSYNC, fresh":    with(fresh|unix.O_DSYNC, data, write),
		"O_DSYNC, cached":   with(cached|unix.O_DSYNC, data, write),
		"O_DSYNC, O_DIRECT": with(cached|unix.O_DSYNC|unix.O_DIRECT, data, write),
		"RWF_SYNC, fresh":   with(fresh, data, writeWith(unix.RWF_SYNC)),
		"RWF_DSYNC, fresh":  with(fresh, data, writeWith(unix.RWF_DSYNC)),
		"RWF_DSYNC, cached": with(cached, data, writeWith(unix.RWF_DSYNC)),
		"AIO":               script(fio+"libaio", data),
		"io_uring":          script(fio+"io_uring", data),
		"fdatasync": with(fresh, data, func(t *testing.T, f *os.File) {
			write(t, f)
			must(t, unix.Fdatasync(int(f.Fd())))
		}),
		"msync": with(cached, data, func(t *testing.T, f *os.File) {
			must(t, f.Truncate(int64(len(data))))
			mapped, err := unix.Mmap(int(f.Fd()), 0, len(data), unix.PROT_WRITE, unix.MAP_SHARED)
			must(t, err)
			copy(mapped, data)
			noErr(t, unix.Msync(mapped, unix.MS_SYNC), unix.Munmap(mapped))
		}),
		"sendfile": with(fresh|unix.O_DSYNC, data, func(t *testing.T, f *os.File) {
			_, err := unix.Sendfile(int(f.Fd()), source(t, f), nil, len(data))
			must(t, err)
		}),
		"copy_file_range": with(cached|unix.O_DSYNC, data, func(t *testing.T, f *os.File) {
			_, err := unix.CopyFileRange(source(t, f), nil, int(f.Fd()), nil, len(data), 0)
			must(t, err)
		}),
		"fallocate": with(cached|unix.O_SYNC, []byte("old\x00\x00"), func(t *testing.T, f *os.File) {
			must(t, unix.Fallocate(int(f.Fd()), 0, 0, 5))
		}),
		"ftruncate":            with(cached|unix.O_SYNC, old[:1], func(t *testing.T, f *os.File) { must(t, f.Truncate(1)) }),
		"fsync of a directory": script(`rm file; sync .`, nil),
		"sync mount, write":    script(`printf new >file`, []byte("new"), "--sync"),
		"sync mount, truncate": script(`truncate -s 1 file`, old[:1], "--sync"),
		"dirsync mount":        script(`printf new >other; mv other file`, []byte("new"), "--dirsync"),
		// hack/nas has the real server.
		"NFS server": script(`ln -s "$(command -v unlink)" nfsd; ./nfsd file`, nil),
	}
}

// crashAfterEach makes each change on a mount of its own, since any commit would save them all.
func crashAfterEach(t *testing.T, r *rig, crash func()) {
	for name, change := range durableChanges() {
		t.Run(name, func(t *testing.T) {
			r := r.within(t)
			if change.flags != nil {
				r.remount(change.flags...)
			}
			dir, err := os.MkdirTemp(r.mnt, "") //nolint:usetesting // it has to be in the pool
			must(t, err)
			path := filepath.Join(dir, "file")
			_, err = writeSynced(path, []byte("old"))
			must(t, err)
			change.do(t, path)
			crash()
			r.mount()
			if change.want != nil {
				wantContent(t, path, change.want)
			} else {
				_, err := os.Stat(path)
				wantErrno(t, err, unix.ENOENT)
			}
		})
	}
}

func TestEverySyncSurvivesAKill(t *testing.T) {
	r := newRig(t, 2).mount()
	crashAfterEach(t, r, r.kill)
}

// onOneDrive puts two disks on a new ext4 drive. cutPower kills the daemon, and loses all that has not reached the drive.
func onOneDrive(t *testing.T, size string) (r *rig, cutPower func()) {
	r = newRig(t, 0)
	image, drive := filepath.Join(r.dir, "image"), filepath.Join(r.dir, "drive")
	r.disks = []string{drive + "/1", drive + "/2"}
	bash(t, r.dir, `mkfs.ext4 -q -m 0 image "$1"; mkdir drive; mount -o loop image drive`, size)
	return r, func() {
		shutDown(t, drive)
		r.kill()
		r.forget()
		// Another test's mount namespace may keep the old filesystem, and with it its loop device.
		must(t, unix.Unmount(drive, unix.MNT_DETACH))
		bash(t, r.dir, `cp --sparse=always "$1" copy; mv copy "$1"; mount -o loop "$1" drive`, image)
	}
}

func TestEverySyncSurvivesAPowerCut(t *testing.T) {
	r, cutPower := onOneDrive(t, "256M")
	crashAfterEach(t, r.mount(), cutPower)
}

func TestDeletesOnAFullDriveSurviveAPowerCut(t *testing.T) {
	const files = 4
	r, cutPower := onOneDrive(t, "32M")
	r.mount()
	for i := range files {
		_, err := writeSynced(r.path(fmt.Sprint(i)), noise(uint64(i), 500_000))
		must(t, err)
	}
	for i := 1; i < files; i++ {
		fillDisks(t, r.disks)
		must(t, os.Remove(r.path(fmt.Sprint(i))))
		run(t, "sync", r.mnt)
		cutPower()
		if left, err := os.ReadDir(r.mount().mnt); err != nil || len(left) != files-i {
			t.Fatalf("after %d deletes the pool holds %v (error: %v)", i, left, err)
		}
	}
	r.wantExact("0", noise(0, 500_000))
}

func TestPlainUmountSavesFirst(t *testing.T) {
	r := newRig(t, 2).mount()
	// A second mount keeps the daemon from saving by itself, as it does once the last has gone.
	bash(t, r.dir, `mkdir other; mount --bind mnt other; echo kept >mnt/file; umount "$PWD/other"`)
	r.kill()
	r.mount().wantExact("file", []byte("kept\n"))

	helper := filepath.Join(r.dir, "umount.fuse.apprfs")
	must(t, os.Symlink(binary, helper))
	bash(t, r.dir, `mount --bind mnt other; echo too >mnt/file; "$1" "$PWD/other"`, helper)
	r.kill()
	r.mount().wantExact("file", []byte("too\n"))

	held := openForTest(t, r.path("file"), os.O_RDONLY)
	if out := try(t, helper, r.mnt); out.status == 0 {
		t.Errorf("a busy pool was unmounted: %+v", out)
	}
	must(t, held.Close())
}

func TestUmountRunsTheHelper(t *testing.T) {
	onScratchSystem(t, `
ln -sf "$1" /sbin/umount.fuse.apprfs; ln -sf "$1" /usr/local/bin/apprfs
apprfs mount -d --state-dir state --sketch off d1 d2 mnt
cp film.mp4 mnt/
umount mnt
if mountpoint -q mnt; then exit 1; fi
# What the disks hold at this moment is a whole pool.
mkdir copy; cp -a d1 d2 copy/
apprfs extract copy/d1 copy/d2 out
cmp film.mp4 out/film.mp4
`, binary)
}
