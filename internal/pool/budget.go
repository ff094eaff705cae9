package pool

import "github.com/apprfs/apprfs/internal/pool/heat"

// Budget is the memory of the whole daemon, in bytes. Its methods give the shares, which are seldom full at once.
type Budget int64

// DefaultMemory and MinMemory are budgets.
const (
	DefaultMemory = 256 << 20
	MinMemory     = 64_000_000
)

// Stripe bounds one stripe. Three are on their way in, and background work holds up to two more.
func (b Budget) Stripe() int64 { return int64(b) / 12 }

// Cache bounds the blocks that have been read, or are being read ahead.
func (b Budget) Cache() int64 { return int64(b) / 6 }

// SpareCache is how much of the writers' stripes the cache may use too, while nothing is being written.
func (b Budget) SpareCache() int64 { return 2 * b.Stripe() }

// Changes is the uncommitted metadata at which a commit is due.
func (b Budget) Changes() int64 { return int64(b) / 48 }

// Scans bounds those of the videos that are being written.
func (b Budget) Scans() int64 { return int64(b) / 12 }

// Index bounds an index that has to be kept in memory.
func (b Budget) Index() int64 { return int64(b) / 4 }

// Requests bounds the FUSE requests under way, their buffers included.
func (b Budget) Requests() int64 { return min(int64(b)/8, 32<<20) }

// Pictures bounds those that wait to be sketched or redrawn.
func (b Budget) Pictures() int { return int(min(b/6, 128<<20)) }

// HeatFiles is how many files the table of heat may hold.
func (b Budget) HeatFiles() int { return int(b / 6 / heat.BytesPerFile) }
