package pooltest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/pool"
)

// A removal is checked to fit as if the trash were empty and no video had spare parity. One that passes must finish.
func TestARemovalThatIsAcceptedFinishes(t *testing.T) {
	Long(t)
	t.Parallel()
	for seed := range seeds(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			chosen := func(bit int) pool.Switch { return []pool.Switch{pool.On, pool.Off}[seed>>bit&1] }
			settings := withTrash(chosen(0))
			settings.Homes = chosen(1)
			l := newLibraryWith(t, func(o *pool.Options) { o.Settings = settings }, equalDisks(7, 16<<20)...)
			s := &shelf{l, newReel(t), rand.New(rand.NewPCG(seed, 20))}
			for whole := true; whole; {
				if len(s.files) == 20 || len(s.files) == 40 {
					s.Settle()
				}
				_, whole = s.put(500_000 + s.rng.IntN(1<<20))
			}
			leaving := s.Options.Paths[s.rng.IntN(7)]
			if chosen(2) == pool.Off {
				s.Pool.DB.Drain()
				s.Rack.Pull(leaving)
				s.Pool.Members.Check()
			}
			for {
				for range 1 + s.rng.IntN(12) {
					s.delete(s.names()[s.rng.IntN(len(s.files))])
				}
				err := s.Jobs.Repair.RemoveDisk(context.Background(), leaving)
				if err == nil {
					break
				} else if !strings.Contains(err.Error(), "the other disks lack room") {
					t.Fatalf("with %d bytes of films: %v", s.size(), err)
				}
			}
			s.Options.Paths = slices.DeleteFunc(slices.Clone(s.Options.Paths), func(p string) bool { return p == leaving })
			s.wantAllExact()
			s.wantExactWithout(1, s.rng)
		})
	}
}
