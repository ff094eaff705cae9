package tend

import (
	"context"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// Pack moves those bytes of some files that ride in the journal into stripes, without waiting for the files to fall quiet.
func (j *Jobs) Pack(ctx context.Context, files []meta.Ino) error {
	ctx, done := j.Hurry(ctx)
	defer done()
	return j.moveLane.Do(ctx, func(ctx context.Context) error { return j.Retier.Pack(ctx, files) })
}
