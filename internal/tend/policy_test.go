package tend_test

import (
	"bytes"
	"errors"
	"fmt"
	"path"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/temperature"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
	"github.com/apprfs/apprfs/internal/testkit/pooltest"
)

var policyClip struct {
	sync.Mutex
	data []byte
}

// policyFilm is too large to ride in the journal.
func policyFilm(t *testing.T) []byte {
	policyClip.Lock()
	defer policyClip.Unlock()
	if policyClip.data == nil {
		policyClip.data = clips.Read(t, clips.Make(t, clips.Spec{Name: "film.mp4", Seconds: 3, Video: clips.H264 + " -qp 10"}))
	}
	return policyClip.data
}

// newPolicyRig has directories of these names, each with its name as its policy.
func newPolicyRig(t *testing.T, policies ...string) *heatRig {
	r := newHeatRig(t, 1<<30, temperature.Options{})
	r.Open()
	for _, name := range policies {
		_, err := r.Make(name, syscall.S_IFDIR|0o755)
		r.Must(err)
		r.setPolicy(name, name)
	}
	return r
}

func (r *heatRig) setPolicy(name, text string) {
	r.T.Helper()
	r.Must(r.Pool.SetPolicy(r.Ino(name), 0, text, 0))
}

func (r *heatRig) rename(from, to string, mode pool.RenameMode) {
	r.T.Helper()
	r.Must(r.Pool.Rename(r.Ino(path.Dir(from)), path.Base(from), r.Ino(path.Dir(to)), path.Base(to), mode))
}

func (r *heatRig) link(ino meta.Ino, to string) {
	r.T.Helper()
	_, err := r.Pool.Link(ino, r.Ino(path.Dir(to)), path.Base(to))
	r.Must(err)
}

// policyTiers is how a film and another file are stored under each policy.
var policyTiers = map[string][2]string{
	"auto":                    {"key:3 delta:1", "cold:3"},
	"exact":                   {"cold:3", "cold:3"},
	"hot":                     {"key:3 delta:1", "hot:3"},
	"cold":                    {"key:3 delta:1", "cold:3"},
	"exact,hot,parity=4":      {"hot:4", "hot:4"},
	"parity=5":                {"key:5 delta:1", "cold:5"},
	"parity=0":                {"key:0 delta:0", "cold:0"},
	"parity=2,exact":          {"cold:2", "cold:2"},
	"parity=4,delta-parity=2": {"key:4 delta:2", "cold:4"},
}

func (r *heatRig) wantPolicy(dir, policy string) {
	r.T.Helper()
	for i, name := range []string{dir + "/film.mp4", dir + "/blob"} {
		if r.wantTiers(name, strings.Fields(policyTiers[policy][i])...); r.Info(name).Pending {
			r.T.Fatalf("%s has not settled under %s", name, policy)
		}
		r.WantExact(name, r.files[path.Base(name)])
	}
}

func (r *heatRig) putPair(t *testing.T, dir string) {
	r.files["film.mp4"], r.files["blob"] = policyFilm(t), pooltest.Noise(1, 200_000)
	r.Write(dir+"/film.mp4", r.files["film.mp4"])
	r.Write(dir+"/blob", r.files["blob"])
}

func TestEveryPolicyFollowsEveryOther(t *testing.T) {
	r := newPolicyRig(t)
	r.putPair(t, "top/below")
	for from := range policyTiers {
		for to := range policyTiers {
			for _, policy := range []string{from, to} {
				r.setPolicy("top", policy)
				r.Settle()
				r.wantPolicy("top/below", policy)
			}
		}
	}
	r.Must(r.Pool.ClearPolicy(r.Ino("top"), 0))
	r.Settle()
	r.wantPolicy("top/below", "auto")
}

func TestPolicyHoldsForNewFilesAndFollowsRenames(t *testing.T) {
	for policy := range policyTiers {
		r := newPolicyRig(t, policy)
		r.putPair(t, policy+"/born")
		r.putPair(t, "tree/deep")
		r.putPair(t, "loose")
		r.Settle()
		r.wantPolicy(policy+"/born", policy)
		r.rename("tree", policy+"/tree", pool.Replace)
		r.rename("loose/film.mp4", policy+"/film.mp4", pool.Replace)
		r.rename("loose/blob", policy+"/blob", pool.Replace)
		r.Reopen() // the work that is left is on record
		r.Settle()
		r.wantPolicy(policy+"/tree/deep", policy)
		r.wantPolicy(policy, policy)
		r.putPair(t, "loose")
		r.rename("loose", policy+"/born", pool.Exchange)
		r.Settle()
		r.wantPolicy(policy+"/born", policy)
		r.wantPolicy("loose", "auto")
		r.Close()
	}
}

func TestWalkMissesNothingThatMovesBehindIt(t *testing.T) {
	const files = 2500 // more than one round of the walk takes
	r := newPolicyRig(t)
	for i := range files {
		r.Write(fmt.Sprint("dir/", i), []byte("precious"))
	}
	r.Settle()
	r.setPolicy("dir", "parity=4")
	for range 10 {
		r.Must(r.Pool.Commits.Update(func(tx *meta.Tx) error {
			r.Pool.Queue.NextUrgent(tx, func([]meta.Ino) {})
			return nil
		}))
	}
	for i := range 200 {
		r.rename(fmt.Sprint("dir/", i), fmt.Sprint("dir/", files+i), pool.Replace)
	}
	r.Settle()
	for i := range files {
		r.wantTiers(fmt.Sprint("dir/", 200+i), "cold:4")
	}
}

func TestStrongestLinkWins(t *testing.T) {
	r := newPolicyRig(t, "exact", "parity=2", "parity=4")
	r.Write("parity=2/film.mp4", policyFilm(t))
	ino := r.Ino("parity=2/film.mp4")
	for _, step := range []struct {
		do   func()
		want string
	}{
		{func() {}, "key:2 delta:1"},
		{func() { r.link(ino, "plain") }, "key:3 delta:1"},
		{func() { r.link(ino, "exact/a") }, "cold:3"},
		{func() { r.link(ino, "parity=4/b") }, "cold:4"},
		{func() { r.Remove("exact/a") }, "key:4 delta:1"},
		{func() { r.Write("other", nil); r.rename("other", "parity=4/b", pool.Replace) }, "key:3 delta:1"},
		{func() { r.Options.Wish.Parity = new(5); r.Reopen() }, "key:5 delta:1"},
		{func() { r.Remove("plain") }, "key:2 delta:1"},
	} {
		step.do()
		r.Settle()
		r.wantTiers("parity=2/film.mp4", strings.Fields(step.want)...)
	}
}

func TestPreciousFilesAreNeverWeakForAMoment(t *testing.T) {
	const dir = "exact,parity=4"
	r, film := newPolicyRig(t, dir), policyFilm(t)
	r.Write("source.mp4", film)
	r.Settle()
	r.wantTiers("source.mp4", "key:3", "delta:1")
	names := []string{dir + "/written.mp4", dir + "/cloned.mp4"}
	racks := r.cutAtEachSync(func() {
		r.Write(names[0], film)
		r.Write("neighbour", film) // sealed at the same time
		r.Write(names[1], nil)
		for done := int64(0); done < int64(len(film)); {
			n, err := r.Pool.Clone(r.Ino("source.mp4"), done, r.Ino(names[1]), done, pool.MaxSize)
			r.Must(err)
			done += n
		}
		r.Settle()
		_, err := r.Pool.WriteAt(r.Ino(names[0]), film, 0, 0)
		r.Must(err)
		r.Settle()
	})
	r.wantTiers("neighbour", "key:3", "delta:1")
	seen := 0
	for i, rack := range racks {
		r.without(rack, []int{i % 6, (i + 1) % 6, (i + 2) % 6, (i + 4) % 6}, func(after *pooltest.Rig) {
			for _, name := range names {
				if _, err := after.Find(name); err == nil {
					after.WantExact(name, film)
					seen++
				}
			}
		})
	}
	if seen == 0 {
		t.Fatal("no cut came after the files were written")
	}
}

func TestSplitUnderWayYieldsToExact(t *testing.T) {
	r := newPolicyRig(t)
	r.Write("dir/film.mp4", policyFilm(t))
	r.Must(r.Pool.Commit())
	dir := r.Ino("dir")
	var once sync.Once
	r.Rack.SetHook(func(c fakedisk.Call) (err error) {
		if c.Op == fakedisk.Create && strings.HasPrefix(c.Name, stripe.Dir) {
			once.Do(func() { err = r.Pool.SetPolicy(dir, 0, "exact", 0) })
		}
		return err
	})
	r.Settle()
	r.wantTiers("dir/film.mp4", "cold:3")
}

func TestNamelessFileIsNotSplitOnItsWayToExact(t *testing.T) {
	r := newPolicyRig(t, "exact")
	n, err := r.Pool.MakeNameless(r.Ino("exact"), pool.Node{Mode: syscall.S_IFREG})
	r.Must(err)
	_, err = r.Pool.WriteAt(n.Ino, policyFilm(t), 0, 0)
	r.Must(err)
	r.Settle()
	r.link(n.Ino, "exact/film.mp4")
	r.wantTiers("exact/film.mp4", "cold:3")
	r.rename("exact/film.mp4", "film.mp4", pool.Replace)
	r.Settle()
	r.wantTiers("film.mp4", "key:3", "delta:1")
}

func TestKeyRangesKeepFullParity(t *testing.T) {
	r, film := newPolicyRig(t), policyFilm(t)
	frames, err := classify.Scan(bytes.NewReader(film), int64(len(film)), nil)
	r.Must(err)
	delta := frames.Window(classify.Span{Len: int64(len(film))}).Delta()
	// The range begins and ends within frames.
	from, to := delta[len(delta)/3], delta[len(delta)/2]
	r.Write("film.mp4", film)
	r.Settle()
	before := r.Info("film.mp4").Tiers
	r.setPolicy("film.mp4", fmt.Sprintf("key=%d-%d,key=%d-%d", from.Off+1, to.Off+1, 2*len(film), 3*len(film)))
	r.Settle()
	r.wantTiers("film.mp4", "key:3", "delta:1")
	r.without(r.Rack.Kill(), []int{0, 2, 4}, func(after *pooltest.Rig) {
		got, err := after.Read("film.mp4")
		if r.Must(err); bytes.Equal(got, film) || !bytes.Equal(got[from.Off:to.End()], film[from.Off:to.End()]) {
			t.Fatal("the range was lost, or nothing was")
		}
		if played := clips.Play(t, clips.Write(t, "film.mp4", got), "-xerror"); len(played.Video[0]) != 75 {
			t.Fatalf("%d frames play", len(played.Video[0]))
		}
	})
	r.Must(r.Pool.ClearPolicy(r.Ino("film.mp4"), 0))
	r.Settle()
	if after := r.Info("film.mp4").Tiers; fmt.Sprint(after) != fmt.Sprint(before) {
		t.Fatalf("with no range the tiers are %v, and were %v", after, before)
	}
}

func TestColdPolicyOverridesUse(t *testing.T) {
	r := newHeatRig(t, 1<<30, temperature.Options{}).fill()
	r.setPolicy("1", "cold")
	r.use("1", 30)
	r.use("2", 20)
	r.pass(1)
	r.wantHot("2")
	r.setPolicy(".", "cold")
	r.Settle()
	r.wantHot()
	if err := r.Pool.SetPolicy(r.Ino("1"), 1000, "auto", 0); !errors.Is(err, pool.ErrNotPermitted) {
		t.Fatalf("a stranger sets a policy: %v", err)
	}
}
