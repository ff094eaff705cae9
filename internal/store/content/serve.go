package content

import (
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// minLent is the smallest piece that is lent rather than copied. It keeps a reply within the kernel's 1024 parts.
const minLent = 16 << 10

// Request is a program's read.
type Request struct {
	Ino meta.Ino
	Off int64
	// Buf has the length of the read, and takes the bytes that cannot be lent.
	Buf []byte
	// Scattered says that it lies apart from the last read. The goroutine must then not be locked to its thread.
	Scattered bool
}

// Serve adds the bytes of a request to loan, without copying those that are in the cache. Split extents are left
// to readSplit. It reports whether any came from a stripe, and not from a home shard or memory.
func (r *Reader) Serve(loan *stripe.Loan, req Request, readSplit func(meta.Ino, meta.Located, []byte) error) (striped bool, err error) {
	defer r.store.Hold()()
	size, stored, err := r.Gather(req.Ino, req.Buf, req.Off)
	if err != nil {
		return false, err
	}
	added := int64(0)
	for _, l := range stored {
		striped = striped || !l.DataIn.IsHomeShard()
		if l.Off == 0 && l.Kind == meta.Plain {
			r.readAround(l)
		}
		start, end := l.Off-req.Off, l.End()-req.Off
		switch part := req.Buf[start:end]; {
		case l.Kind == meta.Split:
			err = readSplit(req.Ino, l, part)
		case req.Scattered && l.Len < stripe.Payload:
			err = r.store.ReadScattered(l.DataIn.Record, part, l.Data.Off)
		case l.Len >= minLent:
			loan.Add(req.Buf[added:start])
			added = end
			err = r.store.Borrow(loan, l.DataIn.Record, part, l.Data.Off)
		default:
			err = r.ReadExtent(l, part)
		}
		if err != nil {
			loan.Return()
			return striped, err
		}
	}
	loan.Add(req.Buf[added:size])
	return striped, nil
}

// AtHand returns the whole of a file, if it fits in buf and no disk has to be waited for; otherwise nil. fromCache
// says that some of it came from the disks' cache.
func (r *Reader) AtHand(ino meta.Ino, buf []byte) (whole []byte, fromCache bool) {
	if n, err := r.db.Inode(ino); err != nil || n.Size >= int64(len(buf)) || n.Flags&(meta.HasVideo|meta.Gathered) != 0 {
		return nil, false
	}
	size, stored, err := r.Gather(ino, buf, 0)
	if err != nil || size == len(buf) {
		return nil, false
	}
	for _, l := range stored {
		if l.Kind != meta.Plain || !r.store.ReadAtHand(l.DataIn.Record, buf[l.Off:l.End()], l.Data.Off) {
			return nil, false
		}
	}
	if len(stored) > 0 {
		r.readAround(stored[0]) // the reads that this stands in for would have kept the disks ahead
	}
	return buf[:size], len(stored) > 0
}
