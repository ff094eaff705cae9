package pool

import (
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// minLent is the smallest piece that is lent rather than copied. It keeps a reply within the kernel's 1024 parts.
const minLent = 16 << 10

// Serve reads for a program: exact bytes, or in a video that has lost only non-key frames, stand-ins for those.
// They are added to loan, and some lie in dst. With scattered, the goroutine must not be locked to its thread.
func (p *Pool) Serve(loan *stripe.Loan, ino meta.Ino, dst []byte, off int64, scattered bool) error {
	if off < 0 {
		return ErrInvalid
	}
	stamp(&p.lastIO)
	defer p.Store.Hold()()
	size, stored, err := p.gather(ino, dst, off)
	added := int64(0)
	for _, l := range stored {
		if l.Off == 0 && l.Kind == meta.Plain {
			p.readAround(l)
		}
		switch part := dst[l.Off-off : l.End()-off]; {
		case err != nil:
		case l.Kind == meta.Split && !p.opts.NoConceal:
			err = p.readOrConceal(ino, l, part)
		case l.Kind == meta.Plain && scattered && l.Len < stripe.Payload:
			err = p.Store.ReadScattered(l.DataIn.Record, part, l.Data.Off)
		case l.Kind == meta.Plain && l.Len >= minLent:
			loan.Add(dst[added : l.Off-off])
			added, err = l.End()-off, p.Store.Borrow(loan, l.DataIn.Record, part, l.Data.Off)
		default:
			err = p.ReadExtent(l, part)
		}
	}
	if err != nil {
		loan.Return()
		return err
	}
	loan.Add(dst[added:size])
	return nil
}

// ReadAt is Serve, with all the bytes in dst. It returns fewer than asked only at the file's end.
func (p *Pool) ReadAt(ino meta.Ino, dst []byte, off int64) (n int, err error) {
	var loan stripe.Loan
	defer loan.Return()
	err = p.Serve(&loan, ino, dst, off, false)
	for _, part := range loan.Parts {
		n += copy(dst[n:], part)
	}
	return n, err
}

// AtHand returns the whole of a file, if it fits in buf and no disk has to be waited for; otherwise nil.
func (p *Pool) AtHand(ino meta.Ino, buf []byte) []byte {
	if n, err := p.Stat(ino); err != nil || n.Size >= int64(len(buf)) || n.Flags&meta.HasVideo != 0 {
		return nil
	}
	size, stored, err := p.gather(ino, buf, 0)
	if err != nil || size == len(buf) {
		return nil
	}
	for _, l := range stored {
		if l.Kind != meta.Plain || !p.Store.ReadAtHand(l.DataIn.Record, buf[l.Off:l.End()], l.Data.Off) {
			return nil
		}
	}
	if len(stored) > 0 {
		// The reads that this stands in for would have kept the disks ahead.
		stamp(&p.lastIO)
		p.readAround(stored[0])
	}
	return buf[:size]
}
