package spindle

import (
	"fmt"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// pieceSize is how much memory an image is given at a time.
const pieceSize = 2 << 20

func mapMemory(size int) ([]byte, error) {
	data, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("reserving memory for the drives: %w", err)
	}
	return data, nil
}

// stock is memory that has been touched already. In a virtual machine the first touch of a page can take longer than
// a hard disk would to write it, and nobody knows beforehand which parts of a drive a filesystem will use.
type stock struct {
	mu   sync.Mutex
	left []byte
}

func newStock(size int) (*stock, error) {
	data, err := mapMemory(size + pieceSize)
	if err != nil {
		return nil, err
	}
	_ = unix.Madvise(data, unix.MADV_HUGEPAGE) // it only saves time
	for at := 0; at < len(data); at += unix.Getpagesize() {
		data[at] = 0
	}
	return &stock{left: data}, nil
}

// supply moves pages under a piece of an image that has never been written. Without them it still works.
func (s *stock) supply(piece []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(piece) != pieceSize || len(s.left) < pieceSize {
		return
	}
	from, to := unsafe.Pointer(&s.left[0]), unsafe.Pointer(&piece[0])
	_, _ = unix.MremapPtr(from, pieceSize, to, pieceSize, unix.MREMAP_MAYMOVE|unix.MREMAP_FIXED)
	s.left = s.left[pieceSize:]
}
