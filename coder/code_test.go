package coder

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

// stripe is an encoded stripe of seeded random data.
type stripe struct {
	Code
	spec   Spec
	shards [][]byte
}

func mustNew(t testing.TB, s Spec) Code {
	t.Helper()
	c, err := New(s)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func newStripe(t testing.TB, s Spec, units int) stripe {
	t.Helper()
	st := stripe{mustNew(t, s), s, make([][]byte, s.Shards())}
	random := rand.NewChaCha8([32]byte{byte(s.Data), byte(units)})
	for i := range st.shards {
		st.shards[i] = make([]byte, units*st.Unit())
		_, _ = random.Read(st.shards[i])
	}
	if err := st.Encode(st.shards); err != nil {
		t.Fatal(err)
	}
	return st
}

// rebuild decodes want as a pool does, with only the sources read, and checks the bytes.
func (st stripe) rebuild(t testing.TB, have, want Set) (Set, error) {
	t.Helper()
	sources, err := st.Sources(have, want)
	if err != nil {
		return 0, err
	}
	if sources&^have != 0 || have&want&^sources != 0 {
		t.Fatalf("%v: have %b, want %b: sources are %b", st.spec, have, want, sources)
	}
	work := make([][]byte, len(st.shards))
	for i := range (sources | want).each() {
		work[i] = bytes.Repeat([]byte{0xa5}, len(st.shards[i]))
		if sources.Has(i) {
			copy(work[i], st.shards[i])
		}
	}
	if err := st.Decode(work, sources, want); err != nil {
		t.Fatalf("%v: sources %b, want %b: %v", st.spec, sources, want, err)
	}
	for i := range (sources | want).each() {
		if !bytes.Equal(work[i], st.shards[i]) {
			t.Fatalf("%v: have %b, want %b: shard %d is wrong", st.spec, have, want, i)
		}
	}
	return sources, nil
}

// segments returns every segment of every kind, up to a tolerance of 3, with k data shards.
func segments(k int) []Spec {
	specs := []Spec{
		{RS, k, 0, 0}, {RS, k, 1, 0}, {RS, k, 2, 0}, {RS, k, 3, 0},
		{STAR, k, 0, 0}, {STAR, k, 1, 0}, {STAR, k, 2, 0}, {STAR, k, 3, 0},
		{TIP, k, 0, 0}, {TIP, k, 1, 0}, {TIP, k, 3, 0},
		{LRC, k, 0, 0}, {LRC, k, 1, 1}, {LRC, k, 3, 1}, {LRC, k, 2, 2}, {LRC, k, 3, 2}, {LRC, k, 4, 2},
		{Copies, k, 0, 0}, {Copies, k, 1, 0}, {Copies, k, 3, 0},
	}
	return slices.DeleteFunc(specs, func(s Spec) bool { return s.Local > k || s.Kind == Copies && k > 1 })
}

func TestEveryPatternWithinToleranceDecodes(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes long")
	}
	for k := 1; k <= 17; k++ {
		for _, s := range segments(k) {
			st, all := newStripe(t, s, 3), All(s.Shards())
			for n := 0; n <= s.Tolerance(); n++ {
				for lost := range all.subsets(n) {
					if _, err := st.rebuild(t, all&^lost, lost); err != nil {
						t.Fatalf("%v: lost %b: %v", s, lost, err)
					}
				}
			}
		}
	}
}

func TestEveryPatternBeyondTheParitiesIsRefused(t *testing.T) {
	for k := 1; k <= 17; k++ {
		for _, s := range segments(k) {
			st, all := newStripe(t, s, 1), All(s.Shards())
			for lost := range all.subsets(s.Parity + 1) {
				if err := st.Decode(st.shards, all&^lost, lost); !errors.Is(err, ErrTooFewShards) {
					t.Fatalf("%v: lost %b: got %v", s, lost, err)
				}
				if margin := st.Margin(all &^ lost); margin != -1 {
					t.Fatalf("%v: lost %b: margin is %d", s, lost, margin)
				}
			}
		}
	}
}

// Each length meets different tails of the vector kernels, and each shape different tiles.
func TestLengthsAndWideStripes(t *testing.T) {
	for _, s := range []Spec{
		{RS, 1, 1, 0}, {RS, 5, 3, 0}, {RS, 17, 3, 0}, {RS, 40, 24, 0}, {RS, 1, 63, 0}, {LRC, 32, 5, 2},
		{STAR, 10, 3, 0}, {STAR, 20, 3, 0}, {STAR, 32, 3, 0}, {STAR, 3, 2, 0},
		{TIP, 2, 3, 0}, {TIP, 10, 3, 0}, {TIP, 18, 3, 0}, {TIP, 28, 3, 0}, {TIP, 32, 3, 0}, {Copies, 1, 3, 0},
	} {
		unit, random := mustNew(t, s).Unit(), rand.New(rand.NewPCG(1, 2))
		if blockSize%unit != 0 {
			t.Errorf("%v: unit %d does not divide a block", s, unit)
		}
		for _, units := range []int{0, 1, 63, 64, 65, 200, blockSize / unit} {
			var lost Set
			for _, i := range random.Perm(s.Shards())[:s.Tolerance()] {
				lost = lost.With(i)
			}
			if _, err := newStripe(t, s, units).rebuild(t, All(s.Shards())&^lost, lost); err != nil {
				t.Errorf("%v: lost %b: %v", s, lost, err)
			}
		}
	}
}

// Over every have and want of small stripes, Sources is as small as any set that works.
func TestSourcesAreFewestAndMarginIsExact(t *testing.T) {
	for _, s := range []Spec{{RS, 3, 3, 0}, {STAR, 3, 3, 0}, {TIP, 3, 3, 0}, {LRC, 4, 4, 2}, {LRC, 5, 2, 2}, {Copies, 1, 3, 0}} {
		st, all := newStripe(t, s, 2), All(s.Shards())
		fewest := make([]int, all+1) // by have, for the want in hand
		for want := Set(1); want <= all; want++ {
			if want.Len() > 2 && want != All(s.Data) {
				continue
			}
			for have := range all + 1 {
				sources, err := st.rebuild(t, have, want)
				fewest[have] = maxShards
				if err == nil {
					fewest[have] = sources.Len()
				}
				for i := range (have &^ want).each() {
					if less := fewest[have.Without(i)]; less < fewest[have] {
						t.Fatalf("%v: have %b, want %b: %d sources, but %d without shard %d", s, have, want, fewest[have], less, i)
					}
				}
			}
		}
		margins := make([]int, all+1)
		for have := range all + 1 {
			margins[have] = -1
			if _, err := st.Sources(have, All(s.Data)); err == nil {
				margins[have] = maxShards
				for i := range have.each() {
					margins[have] = min(margins[have], margins[have.Without(i)]+1)
				}
			}
			if got := st.Margin(have); got != margins[have] {
				t.Fatalf("%v: have %b: margin is %d, want %d", s, have, got, margins[have])
			}
		}
	}
}

func TestLRCRepairsFromItsGroup(t *testing.T) {
	st := newStripe(t, Spec{LRC, 7, 4, 2}, 100)
	for _, group := range []Set{0b00_01_0001111, 0b00_10_1110000} {
		for i := range group.each() {
			want := Set(0).With(i)
			// The second pattern has lost all else, and the group must still be repaired.
			for _, have := range []Set{All(11) &^ want, group &^ want} {
				if sources, err := st.rebuild(t, have, want); err != nil || sources != group&^want {
					t.Errorf("have %b, shard %d: sources are %b, %v", have, i, sources, err)
				}
			}
		}
	}
}

// A pool passes all the shards it could read as have, and fills only the sources.
func TestDecodeTouchesOnlySourcesAndWanted(t *testing.T) {
	for _, s := range []Spec{{RS, 6, 3, 0}, {LRC, 6, 4, 2}, {STAR, 6, 3, 0}, {TIP, 6, 3, 0}} {
		st, have, want := newStripe(t, s, 70), All(s.Shards())&^0b10010, Set(0b10)
		sources, err := st.Sources(have, want)
		if err != nil {
			t.Fatal(err)
		}
		junk := bytes.Repeat([]byte{7}, len(st.shards[0]))
		work := make([][]byte, s.Shards())
		for i := range work {
			if work[i] = bytes.Clone(junk); sources.Has(i) {
				copy(work[i], st.shards[i])
			}
		}
		if err := st.Decode(work, have, want); err != nil {
			t.Fatal(err)
		}
		for i := range work {
			expected := junk
			if (sources | want).Has(i) {
				expected = st.shards[i]
			}
			if !bytes.Equal(work[i], expected) {
				t.Errorf("%v: shard %d is wrong", s, i)
			}
		}
	}
}

func TestMisshapenShardsAreRefused(t *testing.T) {
	for _, s := range []Spec{{RS, 4, 3, 0}, {STAR, 4, 3, 0}} {
		st := newStripe(t, s, 64)
		with := func(i int, shard []byte) [][]byte {
			return slices.Replace(slices.Clone(st.shards), i, i+1, shard)
		}
		for name, shards := range map[string][][]byte{
			"too few": st.shards[:6], "short output": with(0, st.shards[0][:32]), "nil output": with(0, nil),
			"short source": with(2, st.shards[2][:32]), "nil source": with(4, nil),
		} {
			if st.Encode(shards) == nil || st.Decode(shards, All(7)&^1, 1) == nil {
				t.Errorf("%v accepts %s", s, name)
			}
		}
		if _, err := st.Sources(All(7), 1<<7); err == nil {
			t.Errorf("%v has an eighth shard", s)
		}
	}
	if mustNew(t, Spec{STAR, 1, 1, 0}).Encode([][]byte{{1, 2, 3}, {0, 0, 0}}) == nil {
		t.Error("three bytes were cut into two rows")
	}
}

func TestNoAllocationPerStripe(t *testing.T) {
	for _, s := range slices.Concat(segments(1), segments(5), segments(17)) {
		st, lost := newStripe(t, s, 1000), All(s.Tolerance())
		allowed := 0.0
		if len(gfniKernels) == 0 && s.Kind != STAR && s.Kind != TIP {
			allowed = 4 // reedsolomon's Encode makes up to two small ones in each call
		}
		// The best of many runs, as the race detector empties a sync.Pool at random.
		got := math.Inf(1)
		for try := 0; try < 100 && got > allowed; try++ {
			got = testing.AllocsPerRun(1, func() {
				c, err := New(s)
				if err != nil || c.Encode(st.shards) != nil || c.Decode(st.shards, ^lost, lost) != nil {
					t.Fatalf("%v failed", s)
				}
			})
		}
		if got > allowed {
			t.Errorf("%v: %v allocations", s, got)
		}
	}
}

func TestConcurrentUseKeepsTheCacheBounded(t *testing.T) {
	for _, s := range []Spec{{LRC, 10, 4, 2}, {STAR, 10, 3, 0}} {
		st, all := newStripe(t, s, 70), All(s.Shards())
		t.Run(s.String(), func(t *testing.T) {
			for range 4 {
				t.Run("reader", func(t *testing.T) {
					t.Parallel()
					for lost := range all.subsets(3) {
						if _, err := st.rebuild(t, all&^lost, lost); err != nil || st.Margin(all&^lost) < 0 {
							t.Fatalf("lost %b: %v", lost, err)
						}
					}
				})
			}
		})
		if n := len(st.Code.(*code).repairs.entries); n > cacheSize {
			t.Errorf("%v: %d patterns are cached", s, n)
		}
	}
}

// A Spec may come from a damaged record: New refuses it, or it works.
func FuzzSpec(f *testing.F) {
	f.Add(uint8(RS), 5, 3, 0, uint64(0b1011))
	f.Add(uint8(LRC), 9, 6, 3, uint64(0b111000111))
	f.Add(uint8(LRC), 32, 32, 2, uint64(1<<32-1))
	f.Add(uint8(LRC), 3, 2, 3, uint64(1))
	f.Add(uint8(STAR), 33, 3, 0, uint64(7))
	f.Add(uint8(TIP), 4, 2, 0, uint64(1))
	f.Add(uint8(Copies), 2, 1, 0, uint64(1))
	f.Add(uint8(RS), math.MaxInt, math.MaxInt, 0, uint64(0))
	f.Add(uint8(0), -1, -1, -1, uint64(0))
	f.Fuzz(func(t *testing.T, kind uint8, data, parity, local int, pattern uint64) {
		s := Spec{Kind(kind), data, parity, local}
		if _, err := New(s); err != nil {
			return
		}
		st, all := newStripe(t, s, 67), All(s.Shards())
		lost := Set(pattern) & all
		_, err := st.rebuild(t, all&^lost, lost)
		if margin := st.Margin(^lost); (err == nil) != (margin >= 0) || margin < s.Tolerance()-lost.Len() && lost.Len() <= s.Tolerance() {
			t.Errorf("%v: lost %b: margin %d, %v", s, lost, margin, err)
		}
	})
}
