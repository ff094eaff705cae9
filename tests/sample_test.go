package tests

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/tend/scrub"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/formatreader"
	"github.com/apprfs/apprfs/internal/testkit/manifest"
)

const sampleVideo = "video.mp4"

// archive holds pools as a release wrote them.
type archive struct {
	path, sha256 string
	unpacked     func() ([]byte, error)
}

func newArchive(path, sha256 string) archive {
	return archive{path, sha256, sync.OnceValues(func() ([]byte, error) { return exec.Command("xz", "-dc", path).Output() })}
}

// The first has a pool for each of sampleCodes, and the second the pool homesSample.
var (
	format1 = newArchive("testdata/format1.tar.xz", "96f0350ed5323666c2814e70d2f214415fd1e771f6df401408b52f8746663cb5")
	format2 = newArchive("testdata/format2.tar.xz", "a0859210e0f4347c618a4dde2d30438deee4067ae76e1fc5ab10bae52f09a90c")
)

const homesSample = "homes"

func TestSampleIsNeverMadeAgain(t *testing.T) {
	for _, a := range []archive{format1, format2} {
		if got := fmt.Sprintf("%x", sha256.Sum256(contentOf(t, a.path))); got != a.sha256 {
			t.Errorf("%s has changed, to %s. It stands for pools that people have: put it back, and make apprfs read it", a.path, got)
		}
	}
}

// sample is a copy of one stored pool, with no state directory.
type sample struct {
	*rig
	holds manifest.Manifest
}

func unpackSample(t *testing.T, code string) sample {
	t.Helper()
	s := sample{rig: newRig(t, 0)}
	from := format1
	if code == homesSample {
		from = format2
	}
	archive, err := from.unpacked()
	must(t, err)
	tar := exec.Command("tar", "-C", s.dir, "-x", code)
	tar.Stdin, tar.Stderr = bytes.NewReader(archive), os.Stderr
	must(t, tar.Run())
	s.disks, _ = filepath.Glob(filepath.Join(s.dir, code, "disk*")) // the pattern is valid
	must(t, json.Unmarshal(contentOf(t, filepath.Join(s.dir, code, "manifest.json")), &s.holds))
	return s
}

var sampleCodes = []string{"rs", "lrc", "star", "tip"}

func eachSample(t *testing.T, test func(t *testing.T, code string)) {
	for _, code := range append(sampleCodes, homesSample) {
		t.Run(code, func(t *testing.T) {
			t.Parallel()
			test(t, code)
		})
	}
}

// wantManifest compares the names, and so much of each entry as view leaves.
func wantManifest(t testing.TB, got, want manifest.Manifest, view func(manifest.Text, *manifest.Entry)) {
	t.Helper()
	if g, w := slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)); !slices.Equal(g, w) {
		t.Fatalf("the names are %q, want %q", g, w)
	}
	show := func(name manifest.Text, e manifest.Entry) string {
		view(name, &e)
		text, err := json.Marshal(e)
		must(t, err)
		return string(text)
	}
	for name := range want {
		if g, w := show(name, got[name]), show(name, want[name]); g != w {
			t.Errorf("%q is\n%s\nwant\n%s", name, g, w)
		}
	}
}

func asMounted(_ manifest.Text, e *manifest.Entry) { e.Stripes = nil }

func manifestOf(t testing.TB, dir string) manifest.Manifest {
	t.Helper()
	m, err := manifest.Of(dir)
	must(t, err)
	return m
}

func (r *rig) wantCleanScrub() {
	r.t.Helper()
	var report scrub.Report
	must(r.t, json.Unmarshal([]byte(run(r.t, binary, "scrub", "--json", r.mnt)), &report))
	if report.Stripes == 0 || report.Damaged != 0 || report.Metadata != 0 {
		r.t.Errorf("scrub reports %+v", report)
	}
}

func TestSampleMountsWholeAndTakesChanges(t *testing.T) {
	eachSample(t, func(t *testing.T, code string) {
		s := unpackSample(t, code)
		s.mount()
		wantManifest(t, manifestOf(t, s.mnt), s.holds, asMounted)
		if s.holds[sampleVideo].Sketch > 0 {
			s.wantSketch(sampleVideo, fileinfo.Ready)
		}
		s.wantCleanScrub()

		video, cold, added := s.read(sampleVideo), s.read("cold"), noise(1, 500_000)
		s.write("added/noise", added)
		s.write("added/video.mp4", video)
		s.writeInto("cold", added[:1000], 70_000)
		copy(cold[70_000:], added[:1000])
		s.settle()
		s.wantCleanScrub()
		s.umount()
		s.forget()
		s.mount()
		s.wantState("healthy")
		s.wantExact("added/noise", added)
		s.wantExact("cold", cold)
		s.wantSplit("added/video.mp4", video)
		now := manifestOf(t, s.mnt)
		s.umount()
		s.wantReadAs(now)
		for _, changed := range []manifest.Text{".", "cold", "added", "added/noise", "added/video.mp4"} {
			delete(now, changed)
			delete(s.holds, changed)
		}
		wantManifest(t, now, s.holds, asMounted)
	})
}

func TestSampleIsExactWithoutAnyOneDisk(t *testing.T) {
	eachSample(t, func(t *testing.T, code string) {
		for disk := range unpackSample(t, code).disks {
			s := unpackSample(t, code)
			s.destroy(disk)
			s.mount()
			wantManifest(t, manifestOf(t, s.mnt), s.holds, asMounted)
			if s.umount(); t.Failed() {
				t.Fatalf("that was without %s", s.disks[disk])
			}
		}
	})
}

// dataDisks returns the disks of the first three shards of the stripe that holds a piece of a file's first extent.
// For a home shard they are its own, and those of its set's parity.
func dataDisks(t *testing.T, p *formatreader.Pool, file manifest.Entry, piece int) (dirs []string) {
	t.Helper()
	n, err := p.Inode(formatreader.Ino(file.Inode))
	must(t, err)
	extents, err := p.Extents(n)
	must(t, err)
	stripe, err := p.Stripe(extents[0].Pieces[piece].Stripe)
	must(t, err)
	if len(stripe.Sets) > 0 {
		set, err := p.Stripe(stripe.Sets[len(stripe.Sets)-1])
		must(t, err)
		stripe.Disks = append(stripe.Disks, set.Disks[set.Data:]...)
	}
	for _, id := range stripe.Disks[:3] {
		dirs = append(dirs, p.Disks[id])
	}
	return dirs
}

func TestSamplePlaysWithoutThreeDisks(t *testing.T) {
	eachSample(t, func(t *testing.T, code string) {
		for _, hit := range []struct {
			tier  string
			file  manifest.Text
			piece int
		}{{"cold", "cold", 0}, {"key", sampleVideo, 0}, {"delta", sampleVideo, 1}} {
			s := unpackSample(t, code)
			p := s.openReader()
			for _, dir := range dataDisks(t, p, s.holds[hit.file], hit.piece) {
				must(t, os.RemoveAll(dir))
			}
			s.mount()
			got, approximate := manifestOf(t, s.mnt), map[manifest.Text]bool{}
			for name, e := range got {
				if e.SHA256 != s.holds[name].SHA256 {
					approximate[name] = true
					s.wantStandIns(p, name, hit.tier == "delta")
				}
			}
			if hit.tier == "delta" && approximate[sampleVideo] == (code == homesSample) { // which has spare parity
				t.Errorf("without three shards of its frames, %s is approximate: %v", sampleVideo, approximate[sampleVideo])
			}
			wantManifest(t, got, s.holds, func(name manifest.Text, e *manifest.Entry) {
				// What rides in the journal has only as much parity as there are disks.
				if e.Stripes, e.Tiers = nil, nil; approximate[name] {
					e.SHA256 = ""
				}
			})
			if s.umount(); t.Failed() {
				t.Fatalf("that was without three %s shards", hit.tier)
			}
		}
	})
}

// wantStandIns fails unless the file says that it is approximate, and plays like its original in p.
func (s sample) wantStandIns(p *formatreader.Pool, name manifest.Text, play bool) {
	s.t.Helper()
	wantFileState(s.rig, string(name), "approximate")
	if !play {
		return
	}
	n, err := p.Inode(formatreader.Ino(s.holds[name].Inode))
	must(s.t, err)
	original, err := p.Content(n)
	must(s.t, err)
	whole := clips.Play(s.t, clips.Write(s.t, filepath.Base(string(name)), original))
	wantSamePlayback(s.t, string(name), clips.Play(s.t, s.path(string(name))), whole)
}

func TestSampleIsExtracted(t *testing.T) {
	eachSample(t, func(t *testing.T, code string) {
		s := unpackSample(t, code)
		dir, before := filepath.Join(s.dir, "extracted"), fingerprint(t, filepath.Join(s.dir, code))
		if out := extractTo(s.rig, dir, "--json"); out.status != 0 || out.stdout != "" {
			t.Fatalf("extract: %+v", out)
		}
		wantSameFingerprint(t, before, fingerprint(t, filepath.Join(s.dir, code)))
		wantManifest(t, manifestOf(t, dir), s.holds, func(_ manifest.Text, e *manifest.Entry) {
			copied := manifest.Entry{Copied: e.Copied}
			if e.SHA256 != "" {
				copied.Links, copied.Size = e.Links, e.Size
			}
			// Holes in a copy begin and end at its filesystem's blocks.
			copied.Holes = make([][2]int64, min(len(e.Holes), 1))
			*e = copied
		})
	})
}

// TestSampleHasEverything keeps the other tests from passing on a sample that has too little in it.
func TestSampleHasEverything(t *testing.T) {
	var found []string
	note := func(when bool, what string) {
		if when {
			found = append(found, what)
		}
	}
	for _, code := range sampleCodes {
		s := unpackSample(t, code)
		p, sums := s.openReader(), map[string]uint64{}
		found = append(found, p.Config.Layout)
		note(p.Checkpointed > 0 && p.Logged > 0, "log after a checkpoint")
		note(p.Forced > 0, "forced epoch")
		for _, m := range p.Config.Members {
			found = append(found, m.Role)
			note(m.Domain != "", "domain")
			if !strings.HasPrefix(m.Path, "/srv/") {
				t.Errorf("the sample names %s", m.Path)
			}
		}
		for _, letter := range "abhklopqsuvxy" {
			note(len(p.Keys(byte(letter))) > 0, "key "+string(letter))
		}
		for name, e := range s.holds {
			found = slices.Concat(found, e.Stripes, slices.Collect(maps.Keys(e.Xattrs)), []string{"type " + e.Mode[:len(e.Mode)-4]})
			note(e.Sketch > 0, "sketch")
			note(len(e.Holes) > 0, "hole")
			note(strings.ToValidUTF8(string(name), "") != string(name), "not UTF-8")
			note(e.Size > 0 && e.SHA256 != "" && sums[e.SHA256] != 0 && sums[e.SHA256] != e.Inode, "clone")
			sums[e.SHA256] = e.Inode
		}
	}
	for want := range strings.SplitSeq("spread,even,uneven,log after a checkpoint,forced epoch,retired,domain,journal,sketch,hole,clone,not UTF-8,"+
		"cold rs 3+3,key rs 3+3,delta rs 5+1,cold rs 2+4,hot copies 1+3,cold lrc 4+2+2,key lrc 4+2+2,delta lrc 6+2+0,"+
		"cold star 4+3,key star 4+3,delta star 4+1,cold tip 4+3,key tip 4+3,delta tip 4+1,"+
		"key a,key b,key h,key k,key l,key o,key p,key q,key s,key u,key v,key x,key y,type 1,type 2,type 4,type 10,type 12,"+
		"user.apprfs.policy,user.binary,trusted.note,system.posix_acl_access,system.posix_acl_default", ",") {
		if !slices.Contains(found, want) {
			t.Errorf("the sample has no %q", want)
		}
	}
}

func TestSampleOfFormat2HasEverything(t *testing.T) {
	s := unpackSample(t, homesSample)
	p := s.openReader()
	for _, letter := range "gmrtz" {
		if len(p.Keys(byte(letter))) == 0 {
			t.Errorf("the sample has no key %c", letter)
		}
	}
	var wide, deleted bool
	for _, id := range p.StripeIDs() {
		stripe, err := p.Stripe(id)
		must(t, err)
		wide = wide || len(stripe.Members) > 1 && stripe.Tier == "delta" && len(stripe.Disks) == stripe.Data+3
		deleted = deleted || stripe.Sets != nil && len(p.Keys('u', uint64(id))) == 0
	}
	if !wide || !deleted || !slices.Contains(s.holds["video.srt"].Stripes, "cold at home") {
		t.Errorf("a set with partners and spare parity: %v; a deleted member: %v; the subtitles: %q", wide, deleted, s.holds["video.srt"].Stripes)
	}
}
