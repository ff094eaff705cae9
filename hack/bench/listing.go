package main

import (
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"os"

	"golang.org/x/sys/unix"
)

const resumes = 1000

// mark is a place in a listing, and the name that follows it.
type mark struct {
	offset int64
	next   string
}

// entry decodes the first record that getdents64 left in b.
func entry(b []byte) (name string, after int64, rest []byte) {
	length := binary.NativeEndian.Uint16(b[16:])
	return unix.ByteSliceToString(b[19:length]), int64(binary.NativeEndian.Uint64(b[8:])), b[length:]
}

// list checks that dir has so many different names, and returns places spread over the listing.
func list(dir string, files int) (marks []mark, err error) {
	d, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	defer d.Close() //nolint:errcheck // it is only read
	seen, buf := make(map[string]bool, files), make([]byte, 32<<10)
	for at := int64(0); ; {
		n, err := unix.Getdents(int(d.Fd()), buf)
		if err != nil {
			return nil, err
		} else if n == 0 {
			break
		}
		for b := buf[:n]; len(b) > 0; {
			m := mark{offset: at}
			m.next, at, b = entry(b)
			if m.next == "." || m.next == ".." {
				continue
			} else if seen[m.next] {
				return nil, fmt.Errorf("%s was listed twice", m.next)
			}
			seen[m.next] = true
			if len(seen)%max(1, files/resumes) == 0 {
				marks = append(marks, m)
			}
		}
	}
	if len(seen) != files {
		return nil, fmt.Errorf("%d names were listed", len(seen))
	}
	return marks, nil
}

// resume goes on from each mark, in random order.
func resume(dir string, marks []mark) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer d.Close() //nolint:errcheck // it is only read
	buf := make([]byte, 4<<10)
	for _, i := range rand.Perm(len(marks)) {
		if _, err := d.Seek(marks[i].offset, io.SeekStart); err != nil {
			return err
		}
		if n, err := unix.Getdents(int(d.Fd()), buf); err != nil {
			return err
		} else if n == 0 {
			return fmt.Errorf("the listing ended before %s", marks[i].next)
		} else if name, _, _ := entry(buf[:n]); name != marks[i].next {
			return fmt.Errorf("the listing went on with %s in place of %s", name, marks[i].next)
		}
	}
	return nil
}
