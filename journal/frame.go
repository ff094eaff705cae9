package journal

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/apprfs/apprfs/disks"
)

// Every journal file is a run of frames:
//
//	+--------+------------+--------------+---------+
//	| "apJ1" | length (4) | checksum (8) | payload |
//	+--------+------------+--------------+---------+
//
// The checksum is seeded with the file's name and the frame's offset, so a frame is valid in one place only.
const (
	frameMagic  = "apJ1"
	frameHeader = 16
	readAhead   = 1 << 20
)

func frameSum(id fileID, off int64, payload []byte) uint64 {
	return xxh3.HashSeed(payload, xxh3.HashString(id.base())+uint64(off))
}

// newFrame returns the frame that follows the bytes of f, around what payload appends.
func newFrame(f file, payload func([]byte) []byte) []byte {
	return sealFrame(payload(make([]byte, frameHeader)), f)
}

// sealFrame fills in the header of a frame that follows the bytes of f.
func sealFrame(frame []byte, f file) []byte {
	copy(frame, frameMagic)
	binary.LittleEndian.PutUint32(frame[4:], uint32(len(frame)-frameHeader))
	binary.LittleEndian.PutUint64(frame[8:], frameSum(f.ID, f.Size, frame[frameHeader:]))
	return frame
}

// fileCopy reads one disk's copy of a file. The bytes it returns are never overwritten.
type fileCopy struct {
	disk   *disks.Disk
	id     fileID
	buf    []byte
	bufOff int64
}

// bytes returns at least n bytes from off, or fewer where the file ends or cannot be read.
func (c *fileCopy) bytes(off int64, n int) []byte {
	if off >= c.bufOff && off+int64(n) <= c.bufOff+int64(len(c.buf)) {
		return c.buf[off-c.bufOff:]
	}
	if n > readAhead {
		// A length is not trusted with memory until the file proves to be that long.
		if got, _ := c.disk.ReadAt(c.id.path(), make([]byte, 1), off+int64(n)-1); got == 0 {
			return nil
		}
	}
	// Read ahead only as far as the file has already proved long, and not at all past a bad sector.
	for _, size := range []int{max(n, int(min(readAhead, 2*off+disks.Alignment))), n} {
		buf := make([]byte, size)
		if got, err := c.disk.ReadAt(c.id.path(), buf, off); err == nil {
			c.buf = buf[:got]
			c.bufOff = off
			return c.buf
		}
	}
	return nil
}

// frame returns the valid frame at off, or nil.
func (c *fileCopy) frame(off int64) []byte {
	b := c.bytes(off, frameHeader)
	if len(b) < frameHeader || string(b[:len(frameMagic)]) != frameMagic {
		return nil
	}
	n := frameHeader + int(binary.LittleEndian.Uint32(b[4:]))
	b = c.bytes(off, n)
	if len(b) < n || binary.LittleEndian.Uint64(b[8:]) != frameSum(c.id, off, b[frameHeader:n]) {
		return nil
	}
	return b[:n]
}

// holds reports whether the copy's first size bytes are all valid frames.
func (c *fileCopy) holds(size int64) bool {
	for off := int64(0); off < size; {
		frame := c.frame(off)
		if frame == nil {
			return false
		}
		off += int64(len(frame))
	}
	return true
}

// after finds the first valid frame beyond off.
func (c *fileCopy) after(off int64) (int64, bool) {
	for off++; ; {
		b := c.bytes(off, frameHeader)
		if len(b) < frameHeader {
			return 0, false
		}
		i := bytes.Index(b, []byte(frameMagic))
		switch {
		case i < 0:
			off += int64(len(b) - len(frameMagic))
		case c.frame(off+int64(i)) != nil:
			return off + int64(i), true
		default:
			off += int64(i) + 1
		}
	}
}

// fileReader takes each frame from whichever disk has it whole.
type fileReader []*fileCopy

func readFile(from []*disks.Disk, id fileID) (r fileReader) {
	for _, d := range from {
		r = append(r, &fileCopy{disk: d, id: id})
	}
	return r
}

func (r fileReader) frame(off int64) []byte {
	for i, c := range r {
		if frame := c.frame(off); frame != nil {
			r[0], r[i] = c, r[0]
			return frame
		}
	}
	return nil
}

// after finds where valid frames go on beyond a place that is bad on every disk.
func (r fileReader) after(off int64) (int64, bool) {
	var found []int64
	for _, c := range r {
		if at, ok := c.after(off); ok {
			found = append(found, at)
		}
	}
	if len(found) == 0 {
		return 0, false
	}
	return slices.Min(found), true
}
