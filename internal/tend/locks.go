package tend

import (
	"sync"

	"github.com/apprfs/apprfs/internal/store/stripe"
)

// stripeLocks keeps two workers off one stripe, whose rebuilt shards would have the same names.
type stripeLocks [64]sync.Mutex

func (l *stripeLocks) lock(id stripe.ID) (unlock func()) {
	mu := &l[id%stripe.ID(len(l))]
	mu.Lock()
	return mu.Unlock
}
