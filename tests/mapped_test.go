package tests

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestCopiesHaveWhatIsOnlyInAMapping(t *testing.T) {
	const size, at, length = 4 << 20, 2 << 20, 64 << 10
	r := newRig(t, 2).mount()
	// Each leaves a file that is mapped next, with a hole at the place to be written.
	histories := map[string]func(t *testing.T, path string) *os.File{
		"new": func(t *testing.T, path string) *os.File {
			f := openForTest(t, path, os.O_RDWR|os.O_CREATE)
			must(t, f.Truncate(size))
			return f
		},
		"read earlier": func(t *testing.T, path string) *os.File {
			bash(t, r.dir, `truncate -s 4M "$1"; cat "$1" >/dev/null`, path)
			return openForTest(t, path, os.O_RDWR)
		},
		"punched": func(t *testing.T, path string) *os.File {
			f := openForTest(t, path, os.O_RDWR|os.O_CREATE)
			pwrite(t, f, noise(1, size), 0)
			must(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, at, length))
			return f
		},
	}
	copiers := map[string]string{
		"cp":              `cp "$1" "$2"`,
		"copy_file_range": `cp --sparse=never "$1" "$1.copy"; cat "$1.copy" >"$2"`,
		"tar":             `tar -cSf - -C "${1%/*}" "${1##*/}" | tar -xOf - >"$2"`,
	}
	for history, prepare := range histories {
		for copier, script := range copiers {
			t.Run(history+" "+copier, func(t *testing.T) {
				f := prepare(t, r.path(history+copier))
				_, err := f.Stat() // so that the kernel has the count of blocks
				must(t, err)
				mapped, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
				noErr(t, err, f.Close())
				defer func() { must(t, unix.Munmap(mapped)) }()
				copy(mapped[at:], bytes.Repeat([]byte("x"), length))
				out := filepath.Join(t.TempDir(), "copy")
				bash(t, r.dir, script, f.Name(), out)
				wantContent(t, out, mapped)
			})
		}
	}
}

func TestHolesShowAgainOnceAMappingIsGone(t *testing.T) {
	r := newRig(t, 2).mount()
	page := os.Getpagesize()
	f := openForTest(t, r.path("file"), os.O_RDWR|os.O_CREATE)
	pwrite(t, f, []byte("part of a page"), int64(page+100))
	must(t, f.Truncate(int64(8*page)))
	wantDataAt(t, f, int64(page), int64(2*page))
	mapped, err := unix.Mmap(int(f.Fd()), 0, 8*page, unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	mapped[4*page] = 1
	wantDataAt(t, f, 0, int64(8*page))
	noErr(t, unix.Munmap(mapped), f.Close())

	reader := openForTest(t, f.Name(), os.O_RDONLY)
	eventually(t, "the first hole shows", func() bool {
		start, err := reader.Seek(0, unix.SEEK_DATA)
		return err == nil && start > 0
	})
	wantDataAt(t, reader, int64(page+100), int64(page+114), int64(4*page), int64(5*page))
}
