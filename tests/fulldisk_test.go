package tests

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/testkit/clips"
)

// newSmallPool mounts a pool whose disks are filesystems of these sizes, in MiB.
func newSmallPool(t *testing.T, sizes ...int64) *rig {
	r := newRig(t, len(sizes))
	for i, size := range sizes {
		r.tmpfs(r.disks[i], size<<20)
	}
	return r.mount()
}

func dfAvailable(t testing.TB, dir string) int64 {
	t.Helper()
	var st unix.Statfs_t
	must(t, unix.Statfs(dir, &st))
	return int64(st.Bavail) * st.Frsize
}

// fillWith writes noise to a file until ENOSPC, and returns what was accepted, which must then be safe.
func fillWith(t testing.TB, path string) []byte {
	t.Helper()
	f, data := openForTest(t, path, os.O_WRONLY|os.O_CREATE), noise(1, int(dfAvailable(t, filepath.Dir(path)))+8<<20)
	for done := 0; done < len(data); {
		n, err := f.Write(data[done:min(len(data), done+64<<10)])
		if done += n; err != nil {
			wantErrno(t, err, unix.ENOSPC)
			noErr(t, f.Sync(), f.Close())
			return data[:done]
		}
	}
	t.Fatalf("%s took 8 MiB more than df promised", path)
	return nil
}

// writeOnceThereIsRoom allows for the kernel, which lets go of a deleted file a moment after unlink has returned.
func writeOnceThereIsRoom(r *rig, name string, data []byte) {
	r.t.Helper()
	eventually(r.t, "deleting has made room", func() bool {
		_, err := writeSynced(r.path(name), data)
		if errors.Is(err, unix.ENOSPC) {
			r.t.Log(err)
			return false
		}
		must(r.t, err)
		return true
	})
}

func TestDfShowsWhatCanBeWritten(t *testing.T) {
	for name, pool := range map[string]func(*testing.T) *rig{
		"equal disks":   func(t *testing.T) *rig { return newSmallPool(t, 16, 16, 16, 16, 16, 16) },
		"unequal disks": func(t *testing.T) *rig { return newSmallPool(t, 8, 16, 24, 24, 32, 48) },
		"one device": func(t *testing.T) *rig {
			r := newRig(t, 6)
			r.tmpfs(r.dir+"/device", 96<<20)
			for i := range r.disks {
				r.disks[i] = fmt.Sprint(r.dir, "/device/", i)
			}
			return r.mount()
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := pool(t)
			promised := dfAvailable(t, r.mnt)
			data := fillWith(t, r.path("file"))
			if got := int64(len(data)); promised < 36<<20 || got < promised*97/100 || got > promised*105/100 {
				t.Errorf("df promised %d bytes, and %d fitted", promised, got)
			}
			r.remount()
			r.wantExact("file", data)
			r.wantState("healthy")
		})
	}
}

func TestFullPoolGoesOnWorking(t *testing.T) {
	r := newSmallPool(t, 16, 16, 16, 16, 16, 16)
	film := contentOf(t, clips.Make(t, clips.Spec{Name: "film.mp4"}))
	r.write("film.mp4", film)
	files := map[string][]byte{"film.mp4": film, "big": fillWith(t, r.path("big"))}
	// The last room goes to synced crumbs, and then to bare names.
	for _, size := range []int{3000, 0} {
		for err := error(nil); !errors.Is(err, unix.ENOSPC); {
			name, data := fmt.Sprint("crumb", len(files), "-", size), noise(uint64(len(files)), size)
			if _, err = writeSynced(r.path(name), data); err == nil {
				files[name] = data
			} else {
				wantErrno(t, err, unix.ENOSPC)
			}
			if t.Failed() || len(files) > 50_000 {
				t.Fatalf("no ENOSPC after %d files", len(files))
			}
		}
	}
	for range 2 {
		r.remount()
		for name, data := range files {
			r.wantExact(name, data)
		}
	}
	noErr(t, os.Rename(r.path("film.mp4"), r.path("renamed.mp4")), os.Remove(r.path("big")))
	again := noise(2, len(files["big"])*9/10)
	writeOnceThereIsRoom(r, "again", again)
	r.umount()
	r.forget()
	r.mount()
	r.wantExact("again", again)
	r.wantExact("renamed.mp4", film)
	r.wantState("healthy")
}

func TestDeletingSmallFilesMakesRoomOnAFullPool(t *testing.T) {
	const size = 40_000
	r, files := newSmallPool(t, 16, 16, 16, 16, 16, 16), 0
	for ; ; files++ {
		if err := os.WriteFile(r.path(fmt.Sprint(files)), noise(uint64(files), size), 0o644); err != nil {
			wantErrno(t, err, unix.ENOSPC)
			break
		}
	}
	for i := 1; i < files; i += 2 {
		must(t, os.Remove(r.path(fmt.Sprint(i))))
	}
	data := noise(1<<32, files/2*size*8/10)
	writeOnceThereIsRoom(r, "new", data)
	r.remount()
	r.wantExact("new", data)
	for i := 0; i < files; i += 2 {
		r.wantExact(fmt.Sprint(i), noise(uint64(i), size))
	}
}

func TestDisksFilledByAnotherProgram(t *testing.T) {
	r, old, late := newSmallPool(t, 16, 16, 16, 16, 16, 16), noise(1, 8<<20), noise(2, 500_000)
	for _, name := range []string{"kept", "deleted"} {
		_, err := writeSynced(r.path(name), old)
		must(t, err)
	}
	f := openForTest(t, r.path("late"), os.O_WRONLY|os.O_CREATE)
	pwrite(t, f, late, 0)
	for _, disk := range r.disks {
		fillWith(t, disk+"/other")
	}
	// The write was accepted while there was room. Either a commit came in time, or fsync must say that none did.
	if err := errors.Join(f.Sync(), f.Close()); err == nil {
		r.kill()
		r.mount()
		r.wantExact("late", late)
	} else {
		wantErrno(t, err, unix.ENOSPC)
	}
	_, err := writeSynced(r.path("refused"), old)
	wantErrno(t, err, unix.ENOSPC)
	must(t, os.Remove(r.path("late")))
	r.remount()
	r.wantExact("kept", old)
	must(t, os.Remove(r.path("deleted")))
	writeOnceThereIsRoom(r, "new", old[:2<<20])
	r.remount()
	r.wantExact("kept", old)
	r.wantExact("new", old[:2<<20])
	r.wantState("healthy")
}

func TestStateDirectoryTroubleCostsNoData(t *testing.T) {
	for name, trouble := range map[string]string{
		"full":      `cat /dev/zero >filler || true`,
		"deleted":   `rm -r *`,
		"cut short": `find . -type f -exec truncate -s '<100' {} +`,
		"noise":     `find . -type f -exec shred -xn 1 {} +`,
		"read-only": `mount -o remount,ro "$PWD"`,
	} {
		for _, when := range []string{"stopped", "mounted"} {
			if name == "read-only" && when == "mounted" {
				continue // the kernel refuses that while the index is open
			}
			t.Run(name+" while "+when, func(t *testing.T) {
				r := newRig(t, 6)
				r.tmpfs(r.state, 80<<20)
				r.mount()
				want := writeSampleFiles(r, "before", 200)
				r.umount()
				if when == "stopped" {
					bash(t, r.state, trouble)
					r.mount()
				} else if pid := r.mount().pid(); name != "cut short" {
					bash(t, r.state, trouble)
				} else {
					// The index is mapped into memory, so this may be the end of the daemon.
					bash(t, r.state, trouble)
					try(t, binary, "scrub", r.mnt)
					signalAndWait(t, pid, unix.SIGKILL)
					r.mount()
				}
				later := writeSampleFiles(r, "after", 200)
				want()
				r.remount()
				want()
				later()
			})
		}
	}
}

// writeSampleFiles fills a directory and syncs it. The function that it returns checks them.
func writeSampleFiles(r *rig, dir string, files int) (check func()) {
	r.t.Helper()
	content := func(i int) []byte { return noise(uint64(i), 1+i*i%5000) }
	for i := range files {
		r.write(fmt.Sprint(dir, "/", i), content(i))
	}
	run(r.t, "sync", r.path(dir))
	return func() {
		r.t.Helper()
		for i := range files {
			r.wantExact(fmt.Sprint(dir, "/", i), content(i))
		}
		bashSays(r.t, r.path(dir), "ls | wc -l", fmt.Sprint(files))
	}
}
