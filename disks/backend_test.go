package disks_test

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
	"github.com/apprfs/apprfs/internal/testkit/s3test"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// medium is one empty disk of some kind.
type medium struct {
	opener disks.Opener
	path   string
	pull   func()
	remote bool
}

func (m medium) open(t *testing.T) disks.Backend {
	b, err := m.opener(m.path, false)
	must(t, err)
	t.Cleanup(func() { _ = b.Close() }) // a test may have closed it
	return b
}

const capacity = 8 << 20

var media = map[string]func(*testing.T) medium{
	"directory": func(t *testing.T) medium {
		if testing.Short() {
			t.Skip("it needs root")
		}
		dir := t.TempDir()
		must(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=8m"))
		pull := func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) } // the second time it is gone already
		t.Cleanup(pull)
		return medium{disks.OpenDir, dir, pull, false}
	},
	"fake": func(*testing.T) medium {
		rack := fakedisk.New()
		rack.Insert("/d", capacity)
		return medium{rack.Open, "/d", func() { rack.Pull("/d") }, false}
	},
	"s3": func(t *testing.T) medium {
		server := s3test.New(t)
		return medium{disks.OpenAny, server.Disk("some/disk", "capacity=8MiB", "lease=10s"), server.Kill, true}
	},
}

func put(b disks.Backend, name string, parts ...[]byte) error {
	w, err := b.Create(name)
	if err != nil {
		return err
	}
	for _, part := range parts {
		err = errors.Join(err, w.Write(part))
	}
	return errors.Join(err, w.Sync(), w.Close())
}

func wantFile(t *testing.T, b disks.Backend, name string, want []byte) {
	t.Helper()
	got := make([]byte, len(want)+1)
	if n, err := b.ReadAt(name, got, 0); err != nil || !bytes.Equal(got[:n], want) {
		t.Fatalf("%s has %d bytes (%v), not the %d written", name, n, err, len(want))
	}
}

// readsAnyRange mixes transfers that can bypass the page cache with those that cannot.
func readsAnyRange(t *testing.T, b disks.Backend, name string) {
	data := make([]byte, 1<<20+77)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it cannot fail
	must(t, put(b, name, data[:256<<10], data[256<<10:][:5], data[256<<10+5:512<<10], data[512<<10:]))
	for _, off := range []int{0, 1, 4096, 960 << 10, 1 << 20, len(data), 2 << 20} {
		for _, size := range []int{1, 4096, 128 << 10, 128<<10 + 1} {
			got := make([]byte, size)
			n, err := b.ReadAt(name, got, int64(off))
			if want := data[min(off, len(data)):min(off+size, len(data))]; err != nil || !bytes.Equal(got[:n], want) {
				t.Errorf("%d bytes at %d: got %d (%v), want %d", size, off, n, err, len(want))
			}
		}
	}
}

var conformance = map[string]func(*testing.T, medium, disks.Backend){
	"reads any range": func(t *testing.T, _ medium, b disks.Backend) {
		readsAnyRange(t, b, "a/b/f")
		readsAnyRange(t, b, disks.LogDir+"/f")
	},
	"shows others each synced byte of a log": func(t *testing.T, m medium, b disks.Backend) {
		const name = disks.LogDir + "/f"
		w, err := b.Create(name)
		must(t, err)
		var all []byte
		for i, size := range []int{1, 0, 100, 20 << 10, 20 << 10, 5, 1 << 20, 7, 2 << 20, 9, 9} {
			all = append(all, bytes.Repeat([]byte{byte(i + 1)}, size)...)
			must(t, errors.Join(w.Write(all[len(all)-size:]), w.Sync()))
			wantFile(t, b, name, all)
			wantFile(t, m.open(t), name, all)
		}
		must(t, errors.Join(w.Close(), b.Sync(name)))
		if got, err := b.List(disks.LogDir); err != nil || !slices.Equal(got, []disks.Entry{{Name: "f", Size: int64(len(all))}}) {
			t.Errorf("listed as %v, %v", got, err)
		}
		must(t, disks.New(m.path, b, disks.DefaultDeadline).Replace(name, func(w disks.Writer) error { return w.Write(all[:50]) }))
		wantFile(t, m.open(t), name, all[:50])
		must(t, b.Remove(name))
		if left, err := m.open(t).List(disks.LogDir); err != nil || len(left) > 0 {
			t.Errorf("left: %v, %v", left, err)
		}
	},
	"creates in place of a file": func(t *testing.T, _ medium, b disks.Backend) {
		for _, name := range []string{"f", disks.LogDir + "/f"} {
			for _, text := range []string{"longer", "new", ""} {
				must(t, errors.Join(put(b, name, []byte(text)), b.Sync(name)))
				wantFile(t, b, name, []byte(text))
			}
		}
	},
	"says what is missing": func(t *testing.T, m medium, b disks.Backend) {
		_, unread := b.ReadAt("no/f", make([]byte, 1), 0)
		_, unlogged := b.ReadAt(disks.LogDir+"/f", make([]byte, 1), 0)
		missing := []error{unread, unlogged, b.Remove("f"), b.Sync("f"), b.Remove(disks.LogDir + "/f"), b.Sync(disks.LogDir + "/f")}
		if !m.remote { // any prefix exists, and nothing is renamed
			_, unopened := m.opener(m.path+"-not", false)
			missing = append(missing, unopened, b.Rename("f", "g"))
		}
		for i, err := range missing {
			if !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("call %d: %v", i, err)
			}
		}
		if entries, err := b.List("no"); err != nil || len(entries) > 0 {
			t.Errorf("a missing directory lists as %v, %v", entries, err)
		}
	},
	"lists in order": func(t *testing.T, _ medium, b disks.Backend) {
		must(t, errors.Join(put(b, "d/z", []byte("123")), put(b, "d/a"), put(b, "d/m/f"), put(b, "dd")))
		got, err := b.List("d")
		must(t, err)
		if len(got) == 3 {
			got[1].Size = 0 // a directory's size means nothing
		}
		if want := []disks.Entry{{Name: "a"}, {Name: "m", Dir: true}, {Name: "z", Size: 3}}; !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
		if top, err := b.List("."); err != nil || len(top) != 2 {
			t.Errorf("the top lists as %v, %v", top, err)
		}
	},
	"replaces a file whole or not at all, and removes": func(t *testing.T, m medium, b disks.Backend) {
		must(t, put(b, "d/f", []byte("old")))
		d := disks.New(m.path, b, disks.DefaultDeadline)
		if d.Replace("d/f", func(w disks.Writer) error { return errors.Join(w.Write([]byte("n")), syscall.EIO) }) == nil {
			t.Error("half a file was taken")
		}
		wantFile(t, b, "d/f", []byte("old"))
		must(t, d.Replace("d/f", func(w disks.Writer) error { return w.Write([]byte("new")) }))
		wantFile(t, b, "d/f", []byte("new"))
		must(t, b.Remove("d/f"))
		if left, err := b.List("d"); err != nil || len(left) > 0 {
			t.Errorf("left: %v, %v", left, err)
		}
	},
	"fills up and frees": func(t *testing.T, _ medium, b disks.Backend) {
		must(t, put(b, "f", make([]byte, capacity)))
		if err := put(b, "g", []byte("x")); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("overfilling: %v", err)
		}
		full, err := b.Usage()
		must(t, errors.Join(err, b.Remove("f")))
		empty, err := b.Usage()
		if err != nil || full != (disks.Usage{Total: capacity}) || empty.Free != capacity {
			t.Errorf("full: %v; empty: %v, %v", full, empty, err)
		}
	},
	"locks until closed": func(t *testing.T, m medium, b disks.Backend) {
		other := m.open(t)
		must(t, b.Lock())
		if err := other.Lock(); !errors.Is(err, disks.ErrLocked) {
			t.Fatalf("the second lock: %v", err)
		}
		must(t, b.Close())
		must(t, other.Lock())
	},
	"fails once pulled, and leaves the mount point bare": func(t *testing.T, m medium, b disks.Backend) {
		must(t, b.Check())
		m.pull()
		if b.Check() == nil || put(b, "d/f", []byte("x")) == nil {
			t.Error("a disk that is gone passed a check or a sync")
		}
		if left, _ := os.ReadDir(m.path); len(left) > 0 {
			t.Errorf("written to the bare mount point: %v", left)
		}
	},
}

func TestBackendsConform(t *testing.T) {
	for kind, fresh := range media {
		for name, check := range conformance {
			t.Run(kind+"/"+name, func(t *testing.T) {
				t.Parallel()
				m := fresh(t)
				check(t, m, m.open(t))
			})
		}
	}
}

func TestDirectoryOnTheTemporaryFilesystem(t *testing.T) {
	readsAnyRange(t, medium{opener: disks.OpenDir, path: t.TempDir()}.open(t), "a/b/f")
}

func TestDirectoryFollowsNoLinkAtAFile(t *testing.T) {
	dir, outside := t.TempDir(), filepath.Join(t.TempDir(), "precious")
	must(t, errors.Join(os.WriteFile(outside, []byte("kept"), 0o600), os.Symlink(outside, filepath.Join(dir, "f"))))
	err := put(medium{opener: disks.OpenDir, path: dir}.open(t), "f", []byte("x"))
	if got, _ := os.ReadFile(outside); err == nil || string(got) != "kept" {
		t.Errorf("error %v, and the file outside holds %q", err, got)
	}
}
