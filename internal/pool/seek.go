package pool

import (
	"github.com/apprfs/apprfs/internal/store/meta"
)

// Seek returns the first offset from off on that holds data, or if not data, that is in a hole.
func (p *Pool) Seek(ino meta.Ino, off int64, data bool) (at int64, err error) {
	err = p.DB.View(func(tx *meta.Tx) error {
		n, err := tx.Regular(ino)
		if err != nil {
			return err
		} else if off < 0 || off >= n.Size {
			return ErrNoData
		}
		if !data {
			at = p.nextHole(tx, n, off)
		} else if at = p.nextData(tx, n, off); at == n.Size {
			return ErrNoData
		}
		return nil
	})
	return at, err
}

func (p *Pool) nextData(tx *meta.Tx, n *meta.Inode, off int64) int64 {
	limit := n.Size
	if written := p.buffer.Runs(n.Ino, off, n.Size); len(written) > 0 {
		limit = max(off, written[0].Off)
	}
	for e := range tx.Extents(n, off, limit) {
		if e.Kind != meta.Hole {
			return max(off, e.Off)
		}
	}
	return limit
}

func (p *Pool) nextHole(tx *meta.Tx, n *meta.Inode, off int64) int64 {
	for {
		for e := range tx.Extents(n, off, n.Size) {
			if e.Kind == meta.Hole {
				break
			}
			off = e.End()
		}
		written := p.buffer.Runs(n.Ino, off, n.Size)
		if len(written) == 0 || written[0].Off > off {
			return off
		}
		off = written.Gapless().Len()
	}
}
