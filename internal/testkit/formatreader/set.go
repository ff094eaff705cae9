package formatreader

import (
	"bytes"
	"fmt"
	"slices"
)

// The ways in which a key s may end.
const (
	roleMember = 1 + iota
	roleSet
)

func (r *record) stripeIDs() []StripeID {
	ids := make([]StripeID, r.count())
	for i := range ids {
		ids[i] = StripeID(r.number())
	}
	return ids
}

// readSet reads what follows the length of a stripe that has no shards of its own listed.
func (p *Pool) readSet(s *Stripe, r *record) {
	if r.number() != roleSet || p.Config.Format < 2 {
		r.fail()
	}
	s.salt, s.Members = r.number(), r.stripeIDs()
	s.Code, s.Data = "rs", len(s.Members)
	s.Length *= int64(s.Data)
	s.Disks = make([]DiskID, s.Data+r.count())
	for i := s.Data; i < len(s.Disks); i++ {
		s.Disks[i] = DiskID(r.number())
	}
}

// readSets reads the end of a home shard's record.
func (p *Pool) readSets(s *Stripe, r *record) {
	role := r.number()
	if s.Sets = r.stripeIDs(); role != roleMember || len(s.Sets) == 0 || len(s.Disks) != 1 || p.Config.Format < 2 {
		r.fail()
	}
}

// memberBytes returns a set's data shard i, padded, once it has checked that the two name each other.
func (p *Pool) memberBytes(set Stripe, i int) ([]byte, error) {
	member, err := p.Stripe(set.Members[i])
	if err != nil {
		return nil, err
	} else if !slices.Contains(member.Sets, set.ID) || member.Length > set.shardLength() || member.Tier != set.Tier {
		return nil, fmt.Errorf("stripe %d is no member of it", member.ID)
	}
	b, err := p.stripeBytes(member.ID)
	return append(bytes.Clone(b), make([]byte, set.shardLength()-member.Length)...), err
}

// checkSets checks that each of a home shard's sets names it.
func (p *Pool) checkSets(member Stripe) error {
	for _, id := range member.Sets {
		if set, err := p.Stripe(id); err != nil || !slices.Contains(set.Members, member.ID) {
			return fmt.Errorf("home shard %d is not in its set %d", member.ID, id)
		}
	}
	return nil
}
