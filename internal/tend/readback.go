package tend

import (
	"context"

	"github.com/apprfs/apprfs/internal/digest"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/readback"
)

// ReadBack makes all changes durable, and sums up some files as the disks give them back.
func (j *Jobs) ReadBack(ctx context.Context, seed digest.Seed, files []meta.Ino) ([]readback.Result, error) {
	p := j.pool
	return readback.Reader{DB: p.DB, Store: p.Store, Files: p.Files, Commit: p.Commit, Pack: j.pack}.Read(ctx, seed, files)
}

func (j *Jobs) pack(ctx context.Context, files []meta.Ino) error {
	ctx, done := j.Hurry(ctx)
	defer done()
	return j.moveLane.Do(ctx, func(ctx context.Context) error { return j.Retier.Pack(ctx, files) })
}
