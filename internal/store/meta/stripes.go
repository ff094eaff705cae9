package meta

import (
	"iter"
	"maps"
	"math"
	"slices"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/wire"
)

// Tier is a kind of data with a protection of its own.
type Tier uint8

// The tiers, and how many there are.
const (
	Cold Tier = iota
	Key
	Delta
	Hot
	Tiers
)

func (t Tier) String() string { return [...]string{"cold", "key", "delta", "hot"}[t] }

// Class is what a stripe is for. Stripes are filled with data of one class.
type Class struct {
	Tier Tier
	// Pinned makes Parity the tolerance due, in place of the pool's.
	Pinned bool
	Parity uint8
}

// Protection returns what the class is due in a pool with that scheme.
func (c Class) Protection(scheme coder.Scheme) stripe.Protection {
	p := stripe.Protection{Scheme: scheme, Role: coder.Key, Copies: c.Tier == Hot, Tier: disks.Tier(c.Tier.String())}
	if c.Tier == Delta {
		p.Role = coder.Delta
	}
	if n := int(c.Parity); c.Pinned && n != p.Tolerance() {
		// The pool's own code and layout may not exist at another parity; RS always does.
		p.Scheme = coder.Scheme{Kind: coder.RS, Parity: n, DeltaParity: n}
	}
	return p
}

// runtLength is the length below which a stripe's files take much more room than its bytes.
const runtLength = 256 << 10

// Stripe is a stripe's record and its use.
type Stripe struct {
	stripe.Record
	Class Class
	// Live adds up the pieces that extents have in it. Shared bytes count once for each user. In a set, it
	// adds up the members that it guards.
	Live int64
	links
	// counted says that Stored is part of the tier's total.
	counted bool
	// fresh says that this transaction added it, so no user of it has been stored.
	fresh bool
}

// Sparse reports whether more than an eighth of the stripe is dead. A set never is: it is regrouped instead.
func (s Stripe) Sparse() bool { return len(s.members) == 0 && s.Live < s.Length-s.Length/8 }

// wasteful stripes are listed, so that compaction need not search for them.
func (s Stripe) wasteful() bool {
	isRunt := s.Length < runtLength && !s.IsHomeShard() && len(s.members) == 0
	return s.Live > 0 && (s.Sparse() || isRunt)
}

func (s Stripe) append(b []byte) []byte {
	b = wire.Uint(wire.Bool(wire.Uint(b, s.Class.Tier), s.Class.Pinned), s.Class.Parity)
	return s.appendLinks(s.Append(wire.Bool(wire.Uint(b, s.Live), s.counted)))
}

func readStripe(id stripe.ID, r *wire.Reader) Stripe {
	s := Stripe{Class: Class{wire.Read[Tier](r), r.Bool(), wire.Read[uint8](r)}, Live: wire.Read[int64](r), counted: r.Bool()}
	s.Record = stripe.ReadRecord(id, r)
	if r.More() {
		s.readLinks(r)
	}
	if s.Class.Tier >= Tiers {
		r.Fail()
	}
	return s
}

func (tx *Tx) stripe(id stripe.ID, value []byte) Stripe {
	r := wire.NewReader(value)
	s := readStripe(id, r)
	tx.finish(r, "stripe")
	return s
}

func (tx *Tx) savedStripe(id stripe.ID) (Stripe, bool) {
	if value := tx.kv.Get(key(stripeKind, uint64(id))); value != nil {
		return tx.stripe(id, value), true
	}
	return Stripe{}, false
}

// storedStripe returns a stripe as it will be saved: a set without its members' records, and they without its.
func (tx *Tx) storedStripe(id stripe.ID) (Stripe, bool) {
	if s := tx.stripes[id]; s != nil {
		return *s, true
	}
	return tx.savedStripe(id)
}

// Stripe returns a stripe, if it exists.
func (tx *Tx) Stripe(id stripe.ID) (Stripe, bool) {
	s, exists := tx.storedStripe(id)
	if s.IsHomeShard() {
		s.Set = new(tx.Guard(s).Record)
	}
	return tx.withMembers(s, tx.storedStripe), exists
}

// NeedStripe returns a stripe that an extent names.
func (tx *Tx) NeedStripe(id stripe.ID) Stripe {
	s, ok := tx.Stripe(id)
	if !ok {
		tx.kv.Corrupt("a stripe that is in use is missing")
	}
	return s
}

// Stripes returns up to limit stripes, from an ID on. Home shards come without their sets.
func (tx *Tx) Stripes(from stripe.ID, limit int) (found []Stripe) {
	for k, value := range tx.kv.Scan(key(stripeKind), key(stripeKind, uint64(from))) {
		found = append(found, tx.stripe(stripe.ID(lastNumber(k)), value))
		if len(found) == limit {
			break
		}
	}
	for i, s := range found {
		found[i] = tx.withMembers(s, tx.savedStripe)
	}
	return found
}

// Wasteful lists up to limit stripes that are sparse or tiny, from an ID on.
func (tx *Tx) Wasteful(from stripe.ID, limit int) []stripe.ID {
	return numbers(tx, sparseKind, from, limit)
}

// AddStripe records a new stripe. Unless an extent uses it by the end of the transaction, it is freed.
func (tx *Tx) AddStripe(rec stripe.Record, class Class) {
	tx.change(&Stripe{Record: rec, Class: class, fresh: true})
	tx.count().NextStripe = max(tx.count().NextStripe, rec.ID+1)
}

func (tx *Tx) change(s *Stripe) *Stripe {
	if tx.stripes == nil {
		tx.stripes, tx.users = map[stripe.ID]*Stripe{}, map[userID]*User{}
	}
	tx.stripes[s.ID] = s
	return s
}

func (tx *Tx) changing(id stripe.ID) *Stripe {
	if s := tx.stripes[id]; s != nil {
		return s
	}
	s, ok := tx.savedStripe(id)
	if !ok {
		tx.kv.Corrupt("a stripe that is in use is missing")
	}
	return tx.change(&s)
}

// MoveStripe gives a stripe new shards. Old ones of another coding are freed, and so is parity that it no longer has.
func (tx *Tx) MoveStripe(rec stripe.Record) {
	s := tx.changing(rec.ID)
	if rec.IsSet() {
		tx.moveSet(s, rec)
		return
	} else if s.Salt != rec.Salt || len(rec.Disks) < len(s.Disks) {
		tx.Free(s.Beyond(rec))
	}
	s.Record = rec.Alone()
}

// Place names the shards of a stripe that was added before they were written, also in a batch that has been
// frozen and waits for them. If the stripe has died meanwhile, they are freed.
func (tx *Tx) Place(rec stripe.Record) {
	if _, alive := tx.Stripe(rec.ID); alive {
		tx.MoveStripe(rec)
	} else {
		tx.Free(rec)
	}
	tx.OnSuccess(func() {
		tx.kv.Amend(key(stripeKind, uint64(rec.ID)), func(old []byte) []byte {
			s := readStripe(rec.ID, wire.NewReader(old))
			s.Record = rec
			return s.append(nil)
		})
	})
}

// StripeUncommitted reports whether a batch that is yet to be committed names the stripe.
func (tx *Tx) StripeUncommitted(id stripe.ID) bool {
	return tx.kv.Uncommitted(key(stripeKind, uint64(id)))
}

// Free has shards deleted after the next commit.
func (tx *Tx) Free(rec stripe.Record) {
	if rec.Placed() {
		tx.SetUnswept(true)
		tx.OnSuccess(func() { tx.db.freed = append(tx.db.freed, rec) })
	}
}

// User is a file's use of a stripe. From and To enclose every extent that is involved.
type User struct {
	Ino             Ino
	Bytes, From, To int64
}

type userID struct {
	stripe stripe.ID
	ino    Ino
}

func (u userID) key() string { return key(userKind, uint64(u.stripe), uint64(u.ino)) }

func (tx *Tx) user(ino Ino, value []byte) User {
	r := wire.NewReader(value)
	u := User{ino, wire.Read[int64](r), wire.Read[int64](r), wire.Read[int64](r)}
	tx.finish(r, "stripe user")
	return u
}

// Users yields the files that use a stripe.
func (tx *Tx) Users(id stripe.ID) iter.Seq[User] {
	return func(yield func(User) bool) {
		prefix := key(userKind, uint64(id))
		for k, value := range tx.kv.Scan(prefix, prefix) {
			if !yield(tx.user(Ino(lastNumber(k)), value)) {
				return
			}
		}
	}
}

func (tx *Tx) use(id stripe.ID, ino Ino, e Extent, bytes int64) {
	s, who := tx.changing(id), userID{id, ino}
	u := tx.users[who]
	if u == nil {
		u = &User{Ino: ino, From: math.MaxInt64}
		if !s.fresh {
			if value := tx.kv.Get(who.key()); value != nil {
				*u = tx.user(ino, value)
			}
		}
		tx.users[who] = u
	}
	s.Live += bytes
	u.Bytes += bytes
	u.From, u.To = min(u.From, e.Off), max(u.To, e.End())
	if u.Bytes < 0 || s.Live < 0 {
		tx.kv.Corrupt("a stripe has fewer bytes in use than its extents")
	}
}

// saveStripes writes back what the transaction changed, and frees the stripes that nothing uses any more.
func (tx *Tx) saveStripes() {
	for who, u := range tx.users {
		if u.Bytes == 0 {
			tx.kv.Delete(who.key())
		} else {
			tx.kv.Put(who.key(), wire.Uint(wire.Uint(wire.Uint(nil, u.Bytes), u.From), u.To))
		}
	}
	tx.settleSets()
	// A set is read with its members, so all are read before any is written.
	ids := slices.Sorted(maps.Keys(tx.stripes))
	changes := make([]struct{ old, next Stripe }, len(ids))
	for i, id := range ids {
		old, _ := tx.savedStripe(id)
		changes[i].old = tx.withMembers(old, tx.savedStripe)
		changes[i].next = tx.withMembers(*tx.stripes[id], tx.storedStripe)
	}
	for i, id := range ids {
		tx.saveStripe(tx.stripes[id], changes[i].old, changes[i].next)
	}
	tx.stripes, tx.users = nil, nil
}

// saveStripe stores s, which next is the complete form of.
func (tx *Tx) saveStripe(s *Stripe, old, next Stripe) {
	tx.announce(old, next)
	size := &tx.count().Tiers[s.Class.Tier]
	if !next.IsSet() {
		size.Live += s.Live - old.Live
	}
	if old.counted {
		size.Stored -= old.Stored()
	}
	if s.wasteful() && !old.wasteful() {
		tx.kv.Put(key(sparseKind, uint64(s.ID)), nil)
	} else if old.wasteful() && !s.wasteful() {
		tx.kv.Delete(key(sparseKind, uint64(s.ID)))
	}
	if !s.exists() {
		tx.kv.Delete(key(stripeKind, uint64(s.ID)))
		tx.setOwnFlaws(s.ID, nil)
		tx.Free(next.Record)
		return
	}
	size.Stored += next.Stored()
	s.counted = next.Placed()
	tx.kv.Put(key(stripeKind, uint64(s.ID)), s.append(nil))
}

// WatchStripes has fn told of every change to a stripe, within the transaction that has made it. A stripe that is
// new, or gone, is the zero value on one side. There is one watcher at a time.
func (db *DB) WatchStripes(fn func(old, next Stripe)) { db.watcher.Store(&fn) }

func (tx *Tx) announce(old, next Stripe) {
	if !next.exists() {
		next = Stripe{}
	}
	changed := !old.Equal(next.Record) || next.IsSet() && next.Live != old.Live
	if watcher := tx.db.watcher.Load(); watcher != nil && changed {
		tx.OnSuccess(func() { (*watcher)(old, next) })
	}
}
