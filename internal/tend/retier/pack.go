package retier

import (
	"context"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/mover"
)

// Pack moves those bytes of some files that ride in the journal into stripes. The caller has the lane's turn.
func (j *Job) Pack(ctx context.Context, files []meta.Ino) error {
	p := &pass{Parts: &j.parts, job: j, ctx: ctx, mover: mover.New(ctx, j.parts.Parts)}
	defer p.mover.Abandon()
	for _, ino := range files {
		if err := p.moveFile(ino, false); err != nil {
			return err
		}
	}
	return p.mover.Flush()
}
