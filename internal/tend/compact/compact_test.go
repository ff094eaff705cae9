package compact_test

import (
	"errors"
	"testing"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/compact"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

func TestSparseStripesGoInTheBackgroundAndTinyOnesInASettle(t *testing.T) {
	b, data := storetest.New(t), storetest.Noise(1, 1<<20)
	cut, sparse := b.Put("cut", data)
	_, full := b.Put("full", data)
	_, tiny := b.Put("tiny", data[:100])
	b.Put("other", data[:100])
	b.Change(cut, func(tx *meta.Tx, n *meta.Inode) {
		n.Size = 700_000
		tx.Unmap(n, n.Size)
	})
	job := compact.New(b.MoverParts())
	_, err := job.Step(b.Context())
	b.Must(errors.Join(err, b.Commit()))
	if b.HasShard(sparse, 0) || !b.HasShard(tiny, 0) {
		t.Error("a step did not free just the sparse stripe")
	}
	b.Must(errors.Join(job.Settle(b.Context()), b.Commit()))
	if b.HasShard(tiny, 0) || !b.HasShard(full, 0) {
		t.Error("a settle did not merge just the tiny stripes")
	}
	b.WantExact(cut, data[:700_000])
}
