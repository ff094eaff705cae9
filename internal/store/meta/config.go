package meta

import (
	"encoding/json"
	"time"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/wire"
)

// Format is a version of the disk format.
type Format int

// Format2 adds home disks and the trash.
const (
	Format1 Format = 1
	Format2 Format = 2
)

// Config is what a pool stores about itself.
type Config struct {
	// Format is absent in format 1; see Version.
	Format      Format       `json:"format,omitempty"`
	Code        coder.Kind   `json:"code"`
	Layout      coder.Layout `json:"layout"`
	Groups      int          `json:"groups,omitempty"`
	Parity      int          `json:"parity"`
	DeltaParity int          `json:"delta_parity"`
	// SpareParity and Homes, which keeps each video on one disk, are absent until they have been decided.
	SpareParity *bool `json:"spare_parity,omitempty"`
	Homes       *bool `json:"homes,omitempty"`
	// Trash is how long deleted files are kept, and likewise absent at first.
	Trash *time.Duration `json:"trash,omitempty"`
	// Seed keys the hash of names.
	Seed    uint64   `json:"seed"`
	Members []Member `json:"members"`
	// Scrubbed is when the last scrub ended, or the pool was made.
	Scrubbed time.Time `json:"scrubbed"`
	// ScrubFrom is where a scrub that is under way goes on.
	ScrubFrom stripe.ID `json:"scrub_from,omitempty"`
}

// Role is a member's part in the pool.
type Role string

// The roles.
const (
	// Active members take new shards.
	Active Role = "active"
	// Draining members are being emptied.
	Draining Role = "draining"
	// Retired members were replaced or removed. They are remembered, since one may return with lost shards.
	Retired Role = "retired"
)

// Member is a disk that belongs, or belonged, to the pool.
type Member struct {
	ID   disks.ID `json:"id"`
	Role Role     `json:"role"`
	// Slot orders the members for layouts. A replacement inherits it.
	Slot int `json:"slot"`
	// Path and Mount say where the disk and its filesystem were last seen.
	Path  string `json:"path"`
	Mount string `json:"mount,omitempty"`
	// Domain is the failure domain that the owner has named, if any.
	Domain string `json:"domain,omitempty"`
	// Rebuilding is set until a replacement holds all the shards that it can.
	Rebuilding bool `json:"rebuilding,omitempty"`
}

// Version returns the pool's format.
func (c Config) Version() Format { return max(Format1, c.Format) }

// Scheme returns the pool's code, layout and parities.
func (c Config) Scheme() coder.Scheme {
	return coder.Scheme{Kind: c.Code, Layout: c.Layout, Groups: c.Groups, Parity: c.Parity, DeltaParity: c.DeltaParity}
}

// SetScheme is the reverse of Scheme.
func (c *Config) SetScheme(s coder.Scheme) {
	c.Code, c.Layout, c.Groups, c.Parity, c.DeltaParity = s.Kind, s.Layout, s.Groups, s.Parity, s.DeltaParity
}

// Config returns the pool's configuration.
func (tx *Tx) Config() (c Config) {
	if err := json.Unmarshal(tx.kv.Get(configKey), &c); err != nil {
		tx.kv.Corrupt("configuration: " + err.Error())
	}
	return c
}

// SetConfig replaces the pool's configuration.
func (tx *Tx) SetConfig(c Config) {
	b, err := json.Marshal(c)
	if err != nil {
		tx.kv.Corrupt("configuration: " + err.Error())
	}
	tx.kv.Put(configKey, b)
	tx.OnSuccess(func() { tx.db.format.Store(int32(c.Version())) })
}

// Format returns the pool's. No record of a later one may be written.
func (db *DB) Format() Format { return Format(db.format.Load()) }

// Counters sum up the pool.
type Counters struct {
	NextIno    Ino
	NextStripe stripe.ID
	Inodes     int64
	// Inline is the bytes of files that ride in the journal.
	Inline int64
	// Unswept means that the disks may hold shards that nothing names.
	Unswept bool
	Tiers   [Tiers]TierSize
}

// TierSize is the bytes that files have in a tier, and the bytes that its shards take.
type TierSize struct{ Live, Stored int64 }

func (c *Counters) append(b []byte) []byte {
	b = wire.Bool(wire.Uint(wire.Uint(wire.Uint(wire.Uint(b, c.NextIno), c.NextStripe), c.Inodes), c.Inline), c.Unswept)
	for _, t := range c.Tiers {
		b = wire.Uint(wire.Uint(b, t.Live), t.Stored)
	}
	return b
}

func readCounters(r *wire.Reader) Counters {
	c := Counters{
		NextIno: wire.Read[Ino](r), NextStripe: wire.Read[stripe.ID](r),
		Inodes: wire.Read[int64](r), Inline: wire.Read[int64](r), Unswept: r.Bool(),
	}
	for i := range c.Tiers {
		c.Tiers[i] = TierSize{wire.Read[int64](r), wire.Read[int64](r)}
	}
	return c
}

// Counters returns the counters.
func (tx *Tx) Counters() Counters {
	if tx.counters != nil {
		return *tx.counters
	}
	r := tx.need(countersKey)
	c := readCounters(r)
	tx.finish(r, "counters")
	return c
}

// count returns the counters for changing.
func (tx *Tx) count() *Counters {
	if tx.counters == nil {
		c := tx.Counters()
		tx.counters = &c
	}
	return tx.counters
}

// SetUnswept records whether the next mount must look for shards that nothing names.
func (tx *Tx) SetUnswept(unswept bool) { tx.count().Unswept = unswept }
