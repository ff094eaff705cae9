package pool

import (
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// Serve reads for a program: exact bytes, or in a video that has lost only non-key frames, stand-ins for those.
// They are added to loan, and some lie in the request's buffer.
func (p *Pool) Serve(loan *stripe.Loan, req content.Request) error {
	if req.Off < 0 {
		return ErrInvalid
	}
	p.Activity.noteIO()
	striped, err := p.Files.Serve(loan, req, p.readSplit)
	if striped {
		p.Activity.noteStripedIO()
	}
	return err
}

func (p *Pool) readSplit(ino meta.Ino, l meta.Located, dst []byte) error {
	if p.noConceal {
		return p.Files.ReadExtent(l, dst)
	}
	return p.Playback.ReadSplit(ino, l, dst)
}

// ReadAt is Serve, with all the bytes in dst. It returns fewer than asked only at the file's end.
func (p *Pool) ReadAt(ino meta.Ino, dst []byte, off int64) (n int, err error) {
	var loan stripe.Loan
	defer loan.Return()
	err = p.Serve(&loan, content.Request{Ino: ino, Off: off, Buf: dst})
	for _, part := range loan.Parts {
		n += copy(dst[n:], part)
	}
	return n, err
}

// AtHand returns the whole of a file, if it fits in buf and no disk has to be waited for; otherwise nil.
func (p *Pool) AtHand(ino meta.Ino, buf []byte) []byte {
	whole, fromCache := p.Files.AtHand(ino, buf)
	if fromCache {
		p.Activity.noteIO()
	}
	return whole
}
