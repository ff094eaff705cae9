package tests

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/pooltest"
)

// stripeFilm is a clip with a small key share, and enough in its other frames for a stripe that is never merged.
func stripeFilm(t testing.TB) []byte {
	return clips.Read(t, clips.Make(t, clips.Spec{
		Name: "film.mp4", Seconds: 2, Audio: clips.AAC, Video: "-c:v libx264 -preset ultrafast -g 25 -qp 24 -vf noise=alls=20:allf=t",
	}))
}

// offline opens an unmounted pool in this process, read-only, as if some disks were gone.
func (r *rig) offline(gone []int, look func(*pooltest.Rig)) {
	r.t.Helper()
	paths := slices.Clone(r.disks)
	for _, i := range gone {
		paths[i] += ".gone"
	}
	p, err := pool.Open(pool.Options{Paths: paths, ReadOnly: true, Manual: true, Memory: pool.MinMemory, Log: pooltest.Quiet()})
	must(r.t, err)
	defer func() { must(r.t, p.Close()) }()
	look(&pooltest.Rig{T: r.t, Pool: p})
}

// placedStripe is a stripe with its disks by their index in the rig.
type placedStripe struct {
	meta.Stripe
	on []int
}

func (r *rig) placedStripes() (all []placedStripe) {
	r.t.Helper()
	r.offline(nil, func(in *pooltest.Rig) {
		active := in.Pool.Members.Active()
		must(r.t, in.Pool.DB.View(func(tx *meta.Tx) error {
			for _, s := range tx.Stripes(0, -1) {
				placed := placedStripe{Stripe: s}
				for _, id := range s.Disks {
					at := slices.IndexFunc(active, func(m members.Status) bool { return m.ID == id })
					if at < 0 {
						return fmt.Errorf("stripe %d has a shard on a disk that is no member", s.ID)
					}
					placed.on = append(placed.on, slices.Index(r.disks, active[at].Path))
				}
				all = append(all, placed)
			}
			return nil
		}))
	})
	return all
}

func schemeFlags(s coder.Scheme) []string {
	flags := fmt.Sprintf("--code %v --layout %v --parity %d --delta-parity %d", s.Kind, s.Layout, s.Parity, s.DeltaParity)
	if s.Layout != coder.Spread {
		flags += fmt.Sprint(" --groups ", s.Groups)
	}
	return strings.Fields(flags)
}

// offScheme lists the stripes whose code or place is not one that the scheme gives.
func (r *rig) offScheme(scheme coder.Scheme) (wrong []string) {
	r.t.Helper()
	stripes := r.placedStripes()
	if len(stripes) == 0 {
		r.t.Fatal("the pool has no stripes")
	}
	for _, s := range stripes {
		role := s.Class.Protection(scheme).Role
		right := slices.ContainsFunc(scheme.Shapes(role, len(r.disks)), func(shape coder.Shape) bool {
			return shape.Spec == s.Code && slices.Equal(shape.Slots, s.on)
		})
		if !right && (scheme.Layout != coder.Spread || s.Code != scheme.Spec(role, len(r.disks))) {
			wrong = append(wrong, fmt.Sprintf("%v %v on %v", s.Class.Tier, s.Code, s.on))
		}
	}
	return wrong
}

func (r *rig) wantScheme(scheme coder.Scheme) {
	r.t.Helper()
	if wrong := r.offScheme(scheme); wrong != nil {
		r.t.Fatalf("stripes that %+v does not give: %q", scheme, wrong)
	}
}

func TestEveryCodeAndLayoutRunsAPool(t *testing.T) {
	film, blob := stripeFilm(t), noise(1, 1500_000)
	original := clips.Play(t, clips.Write(t, "film.mp4", film))
	for _, kind := range []coder.Kind{coder.RS, coder.LRC, coder.STAR, coder.TIP} {
		for layout, groups := range map[coder.Layout]int{coder.Spread: 0, coder.Even: 2, coder.Uneven: 2} {
			t.Run(fmt.Sprint(kind, "/", layout), func(t *testing.T) {
				// Fourteen disks are wide enough for LRC to have two local groups in each layout.
				scheme := coder.Scheme{Kind: kind, Layout: layout, Groups: groups, Parity: 3, DeltaParity: 1}
				r := newRig(t, 14).mount(schemeFlags(scheme)...)
				r.write("blob", blob)
				r.write("film.mp4", film)
				r.settle()
				r.umount()
				r.wantScheme(scheme)
				places := map[meta.Tier][]int{}
				for _, s := range r.placedStripes() {
					if places[s.Class.Tier] = s.on; s.Code.Kind != kind {
						t.Fatalf("a stripe is coded as %v", s.Code)
					}
				}
				without := func(disks []int, look func()) {
					defer r.pull(disks...)()
					r.mount("--read-only")
					look()
					r.umount()
				}
				without(places[meta.Cold][:3], func() { r.wantExact("blob", blob) })
				without(places[meta.Delta][:1], func() {
					r.wantExact("film.mp4", film)
					r.wantState("degraded")
				})
				without(places[meta.Delta][:3], func() {
					if got := r.read("film.mp4"); r.info("film.mp4").State != content.Approximate || len(got) != len(film) || bytes.Equal(got, film) {
						t.Fatalf("the film is not concealed: %+v", r.info("film.mp4"))
					}
					got := clips.Play(t, r.path("film.mp4"), "-xerror")
					if len(got.Video[0]) != len(original.Video[0]) || !slices.Equal(got.Audio[0], original.Audio[0]) {
						t.Fatalf("the concealed film has %d of %d frames, or other sound", len(got.Video[0]), len(original.Video[0]))
					}
				})

				for _, disk := range []int{places[meta.Cold][0], places[meta.Delta][0]} {
					r.destroy(disk)
					must(t, os.Mkdir(r.disks[disk], 0o755))
					r.mount().settle()
					r.wantState("healthy")
					r.umount()
				}
				r.wantScheme(scheme)
				// Each stripe is read without as many of its other shards as it should now bear.
				sound := map[string][]byte{}
				for i, s := range r.placedStripes() {
					r.offline(s.on[1:][:s.Code.Tolerance()], func(in *pooltest.Rig) {
						if s.Class.Tier == meta.Delta {
							in.WantExact("film.mp4", film)
						} else {
							in.WantExact("blob", blob)
						}
					})
					// Data and parity shards are damaged by turns.
					shard := i % 2 * (len(s.on) - 1)
					path := filepath.Join(r.disks[s.on[shard]], s.Shard(shard).Path())
					sound[path] = clips.Read(t, path)
					flipBit(t, path, 5000)
				}
				r.mount()
				try(t, binary, "scrub", r.mnt)
				r.wantState("healthy")
				for path, want := range sound {
					if !bytes.Equal(clips.Read(t, path), want) {
						t.Fatalf("a scrub did not mend %s", path)
					}
				}
			})
		}
	}
}
