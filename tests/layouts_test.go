package tests

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/testkit/pooltest"
)

func TestNewSchemeConvertsAPoolThroughACrash(t *testing.T) {
	r := newRig(t, 10)
	for _, disk := range r.disks {
		r.tmpfs(disk, 16<<20) // small disks make many small stripes
	}
	r.mount("--parity", "2", "--spare-parity", "off")
	files := map[string][]byte{"film.mp4": stripeFilm(t), "blob": noise(1, 16<<20), "note": noise(2, 900)}
	for name, data := range files {
		r.write(name, data)
	}
	r.settle()
	r.umount()
	wantAll := func() {
		t.Helper()
		for name, data := range files {
			r.wantExact(name, data)
		}
	}
	shards := func() (all []string) {
		for disk := range r.disks {
			all = append(all, r.shards(disk)...)
		}
		return all
	}
	interrupted := 0
	// Each step changes one thing, but for the last.
	for step, scheme := range []coder.Scheme{
		{Kind: coder.RS, Parity: 3, DeltaParity: 1},
		{Kind: coder.STAR, Parity: 3, DeltaParity: 1},
		{Kind: coder.STAR, Layout: coder.Even, Groups: 2, Parity: 3, DeltaParity: 1},
		{Kind: coder.TIP, Layout: coder.Even, Groups: 2, Parity: 3, DeltaParity: 1},
		{Kind: coder.TIP, Layout: coder.Uneven, Groups: 2, Parity: 3, DeltaParity: 1},
		{Kind: coder.TIP, Parity: 3, DeltaParity: 1},
		{Kind: coder.LRC, Parity: 2, DeltaParity: 2},
	} {
		old := shards()
		r.mount(schemeFlags(scheme)...)
		eventually(t, "the conversion has begun", func() bool {
			return slices.ContainsFunc(shards(), func(path string) bool { return !slices.Contains(old, path) })
		})
		if step%2 == 1 {
			run(t, "sync", r.mnt) // so that what has been converted so far is on record
		}
		r.kill()
		if r.offScheme(scheme) != nil {
			interrupted++
		}
		r.mount() // with no flags: the scheme is stored
		wantAll()
		r.settle()
		wantAll()
		r.wantState("healthy")
		r.umount()
		r.wantScheme(scheme)
		named := 0
		for _, s := range r.placedStripes() {
			named += len(s.on)
		}
		if found := len(shards()); found != named {
			t.Fatalf("%+v: the disks hold %d shards, and stripes name %d", scheme, found, named)
		}
		r.offline([]int{0, 1, 2}[:scheme.Parity], func(in *pooltest.Rig) { in.WantExact("blob", files["blob"]) })
	}
	if interrupted == 0 {
		t.Fatal("no conversion was cut short")
	}
}

func TestGroupsStrandNoSpaceWhateverTheKeyShare(t *testing.T) {
	const diskSize = 12 << 20
	contents := map[string][]byte{"film.mp4": stripeFilm(t), "blob": noise(1, 1<<20)}
	for _, layout := range []coder.Layout{coder.Even, coder.Uneven} {
		for kind, data := range contents {
			t.Run(fmt.Sprint(layout, "/", kind), func(t *testing.T) {
				scheme := coder.Scheme{Kind: coder.RS, Layout: layout, Groups: 2, Parity: 3, DeltaParity: 1}
				r := newRig(t, 10)
				for _, disk := range r.disks {
					r.tmpfs(disk, diskSize)
				}
				r.mount(schemeFlags(scheme)...)
				files := 0
				for ; ; files++ {
					err := os.WriteFile(r.path(fmt.Sprint(files, kind)), data, 0o644)
					if errors.Is(err, syscall.ENOSPC) {
						break
					}
					if must(t, err); files%16 == 15 {
						r.settle()
					}
				}
				r.umount()
				for _, disk := range r.disks {
					var st unix.Statfs_t
					must(t, unix.Statfs(disk, &st))
					// The journal and compaction keep a part of each disk for themselves.
					if free := int64(st.Bavail) * st.Bsize; free > diskSize/5 {
						t.Errorf("%s has %d of its %d bytes free in a full pool", disk, free, diskSize)
					}
				}
				var delta, all int64
				for _, s := range r.placedStripes() {
					if all += s.Live; s.Class.Tier == meta.Delta {
						delta += s.Live
					}
					if due := s.Class.Protection(scheme).Tolerance(); s.Code.Tolerance() != due {
						t.Errorf("a %v stripe is %v, and is due parity %d", s.Class.Tier, s.Code, due)
					}
				}
				if share := 1 - float64(delta)/float64(all); math.Abs(share-0.5) < 0.3 {
					t.Errorf("the key share is %.2f, which is too near 1/h to show anything", share)
				}
				gone := map[string][]int{"blob": {0, 1, 9}, "film.mp4": {5}}[kind]
				r.offline(gone, func(in *pooltest.Rig) {
					for i := range files {
						in.WantExact(fmt.Sprint(i, kind), data)
					}
				})
			})
		}
	}
}

// groupedPool is APPR.RS(3, 1, 2, 3) with data in every place, and what the planner says of it.
type groupedPool struct {
	*rig
	files map[string][]byte
	// delta is the non-key frames of each film, whole: a stand-in also replaces its frame's headers.
	delta []classify.Span
	plan  struct {
		Disks        int
		DeltaStripes struct{ Places [][]int } `json:"delta_stripes"`
		Survival     []struct{ Key, Delta float64 }
	}
}

func newGroupedPool(t *testing.T, layout coder.Layout, film []byte) *groupedPool {
	scheme := coder.Scheme{Kind: coder.RS, Layout: layout, Groups: 3, Parity: 3, DeltaParity: 1}
	g := &groupedPool{rig: newRig(t, 14).mount(schemeFlags(scheme)...), files: map[string][]byte{}}
	must(t, json.Unmarshal([]byte(run(t, binary, append([]string{"plan", "--json", "--data", "3"}, schemeFlags(scheme)...)...)), &g.plan))
	// Stripes take the groups in turn, and each settle ends one of each kind.
	for _, name := range []string{"0.mp4", "1.mp4", "2.mp4", "a", "b", "c"} {
		if g.files[name] = film; len(name) == 1 {
			g.files[name] = noise(uint64(name[0]), 270_000)
		}
		g.write(name, g.files[name])
		g.settle()
	}
	g.umount()
	g.wantScheme(scheme)
	used := map[string]bool{}
	for _, s := range g.placedStripes() {
		used[fmt.Sprint(s.on)] = true
	}
	if places := len(scheme.Shapes(coder.Key, 14)) + len(scheme.Shapes(coder.Delta, 14)); len(used) != places || g.plan.Disks != 14 {
		t.Fatalf("stripes lie in %d of the %d places, and the plan is for %d disks", len(used), places, g.plan.Disks)
	}
	frames, err := classify.Scan(bytes.NewReader(film), int64(len(film)), nil)
	must(t, err)
	for _, group := range frames.Window(classify.Span{Len: int64(len(film))}).Layout().Groups {
		for _, f := range group.Frames {
			g.delta = append(g.delta, classify.Span{Off: f.Start(), Len: f.End() - f.Start()})
		}
	}
	return g
}

// predicted reports whether the plan has two of the disks in one place for delta stripes.
func (g *groupedPool) predicted(gone []int) bool {
	return slices.ContainsFunc(g.plan.DeltaStripes.Places, func(place []int) bool {
		return len(slices.DeleteFunc(slices.Clone(gone), func(i int) bool { return !slices.Contains(place, i+1) })) >= 2
	})
}

// check fails unless all key data is exact, and delta data is lost just if the plan says so.
func (g *groupedPool) check(gone []int, read func(name string) ([]byte, content.State)) (lost bool) {
	g.t.Helper()
	for name, want := range g.files {
		got, state := read(name)
		if len(got) != len(want) {
			g.t.Fatalf("without disks %v, %s has %d of its %d bytes", gone, name, len(got), len(want))
		} else if bytes.Equal(got, want) != (state == content.Exact || state == content.Degraded) {
			g.t.Fatalf("without disks %v, %s is wrongly said to be %s", gone, name, state)
		}
		if state == content.Approximate && len(name) > 1 {
			lost = true
			for _, s := range g.delta {
				copy(got[s.Off:s.End()], want[s.Off:])
			}
		}
		if !bytes.Equal(got, want) {
			g.t.Fatalf("without disks %v, %s has lost key data", gone, name)
		}
	}
	if lost != g.predicted(gone) {
		g.t.Fatalf("without disks %v, delta data is lost: %v; the plan says otherwise", gone, lost)
	}
	return lost
}

func TestFourteenDisksFailAsPlanned(t *testing.T) {
	film := stripeFilm(t)
	for _, layout := range []coder.Layout{coder.Even, coder.Uneven} {
		t.Run(layout.String(), func(t *testing.T) {
			t.Parallel()
			g := newGroupedPool(t, layout, film)
			for failed := 2; failed <= 3; failed++ {
				patterns, survived := combinations(14, failed), 0
				for _, gone := range patterns {
					g.offline(gone, func(in *pooltest.Rig) {
						lost := g.check(gone, func(name string) ([]byte, content.State) {
							data, err := in.Read(name)
							state, unknown := in.Pool.Files.State(in.Ino(name))
							must(t, errors.Join(err, unknown))
							return data, state
						})
						if !lost {
							survived++
						}
					})
				}
				odds := g.plan.Survival[failed]
				if got := float64(survived) / float64(len(patterns)); math.Abs(got-odds.Delta) > 1e-9 || odds.Key != 1 {
					t.Errorf("delta data survived %v of the losses of %d disks, and key data all; the plan says %+v", got, failed, odds)
				}
			}
			// Two groups, a group and a global disk, the first group, the last, and three in one group.
			for _, gone := range [][]int{{0, 4}, {9, 13}, {1, 2}, {8, 11}, {0, 1, 2}, {5, 12, 13}} {
				putBack := g.pull(gone...)
				g.mount("--read-only")
				g.check(gone, func(name string) ([]byte, content.State) { return g.read(name), g.info(name).State })
				g.umount()
				putBack()
			}
		})
	}
}
