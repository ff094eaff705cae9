package tests

import (
	"fmt"
	"os"
	"reflect"
	"slices"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/apprfs/apprfs/internal/testkit/clips"
)

func nonKeyPackets(t testing.TB, path string) []clips.Packet {
	return slices.DeleteFunc(clips.Packets(t, path), func(p clips.Packet) bool { return !p.NonKeyVideo() })
}

// wantOnlyFramesReplaced checks that an MP4 differs from its original in nothing but non-key video frames. What
// cannot be read is left out.
func (o *originals) wantOnlyFramesReplaced(r *rig, name, original string) {
	r.t.Helper()
	if o.deltas[name] == nil {
		o.deltas[name] = nonKeyPackets(r.t, original)
	}
	want := contentOf(r.t, original)
	got := slices.Clone(want)
	f, err := os.Open(r.path(name))
	must(r.t, err)
	for off := 0; off < len(got); off += 64 << 10 {
		_, _ = f.ReadAt(got[off:min(len(got), off+64<<10)], int64(off)) // the caller has judged the errors
	}
	must(r.t, f.Close())
	for _, p := range o.deltas[name] {
		copy(got[p.Pos:p.Pos+p.Size], want[p.Pos:])
	}
	wantSameBytes(r.t, name+", outside its non-key frames,", got, want)
}

// wantPlays plays an MP4 from the mount, unless just these bytes have been played before. A large clip takes
// seconds to decode, so it is played only the first time that it is damaged.
func (o *originals) wantPlays(r *rig, name, original string) {
	r.t.Helper()
	data := r.read(name)
	hash := xxh3.Hash(data)
	if _, again := o.whole[name]; o.played[hash] || again && len(data) > 400_000 {
		return
	}
	o.played[hash] = true
	quick := []string{"-skip_loop_filter", "all"} // nobody looks at the pictures
	whole, known := o.whole[name]
	if !known {
		whole = clips.Play(r.t, original, quick...)
		o.whole[name] = whole
	}
	got := clips.Play(r.t, r.path(name), quick...)
	if !reflect.DeepEqual(got.Audio, whole.Audio) {
		r.t.Errorf("%s has other sound", name)
	}
	last := func(p clips.Playback) float64 { return p.Video[0][len(p.Video[0])-1].Time.Seconds() }
	if last(got) < last(whole)-0.2 {
		r.t.Errorf("ffmpeg played %s to %g s of %g s\n%s", name, last(got), last(whole), got.Messages)
	}
	if shown := slices.Max(ffplayTimes(r.t, r.path(name), append(quick, "-vst", "v:0")...)); shown < last(whole)-0.2 {
		r.t.Errorf("ffplay played %s to %g s of %g s", name, shown, last(whole))
	}
}

// wantPlayable is the promise for two or three lost disks. It returns how many videos are not exact.
func (o *originals) wantPlayable(r *rig) (approximate int64) {
	r.t.Helper()
	c := newComparer()
	o.each(r, func(name, original string) {
		wrong, failed := c.compare(r.t, r.path(name), original)
		if failed > 0 || wrong > 0 && !isClip(name) {
			r.t.Fatalf("%s has %d wrong and %d unreadable pieces", name, wrong, failed)
		} else if wrong == 0 {
			return
		}
		approximate++
		if wantFileState(r, name, "approximate"); isMP4(name) {
			o.wantOnlyFramesReplaced(r, name, original)
			o.wantPlays(r, name, original)
		}
	})
	return approximate
}

// wantHonest is the promise for any loss. It returns how many files gave EIO.
func (o *originals) wantHonest(r *rig) (lost int64) {
	r.t.Helper()
	c := newComparer()
	o.each(r, func(name, original string) {
		wrong, failed := c.compare(r.t, r.path(name), original)
		switch {
		case wrong > 0 && !isClip(name):
			r.t.Fatalf("%s has wrong bytes", name)
		case wrong > 0:
			if wantFileState(r, name, "approximate"); isMP4(name) {
				o.wantOnlyFramesReplaced(r, name, original)
			}
		case failed > 0:
			if lost++; lost <= 3 {
				wantFileState(r, name, "lost")
			}
		}
	})
	return lost
}

func wantFileState(r *rig, name, want string) {
	r.t.Helper()
	if got := r.info(name).State; string(got) != want {
		r.t.Errorf("%s is said to be %s, want %s", name, got, want)
	}
}

// wantCounted checks that status owns up to at least the damage that reads have met.
func wantCounted(r *rig, approximate, lost int64) {
	r.t.Helper()
	if s := r.status(); s.Files.Approximate < approximate || s.Files.Lost < lost || approximate+lost > 0 && s.State != "damaged" {
		r.t.Errorf("reads met %d approximate and %d lost files, but status says %+v", approximate, lost, s)
	}
}

func TestEveryWayToLoseDisks(t *testing.T) {
	r, o, others := newRig(t, 6).mount(), newOriginals(), t.TempDir()
	bash(t, others, `cp -r "$1/sort" .; : >empty; ln -s empty link`, goSource(t))
	must(t, os.WriteFile(others+"/noise", noise(1, 3<<20), 0o644))
	o.copyIn(r, "others", others)
	o.copyIn(r, "clips", gatherClips(t))
	r.umount()
	var approximate, lost int64
	for gone := 2; gone <= 5; gone++ {
		for i, disks := range combinations(6, gone) {
			if gone > 3 && i%3 > 0 {
				continue // past all parity, the ways differ little
			}
			passed := t.Run(fmt.Sprint(disks), func(t *testing.T) {
				r := r.within(t)
				if i%2 == 1 {
					r.forget()
				}
				without(r, disks, func() {
					var a, l int64
					if gone <= 3 {
						a = o.wantPlayable(r)
					} else {
						l = o.wantHonest(r)
					}
					wantCounted(r, a, l)
					approximate, lost = approximate+a, lost+l
				})
				o.wantAllExact(r.mount())
				eventually(t, "the pool is healthy", func() bool { return r.status().State == "healthy" })
				r.umount()
			})
			if !passed {
				return
			}
		}
	}
	if approximate == 0 || lost == 0 {
		t.Errorf("the losses did not bite: %d approximate and %d lost files", approximate, lost)
	}
}

func TestSpaceOfVideo(t *testing.T) {
	clip := clips.Make(t, clips.Spec{
		Name: "clip.mp4", Size: "1280x720", Seconds: 2, Video: "-c:v libx264 -preset ultrafast -g 12 -crf 12", Audio: clips.AAC,
	})
	film := t.TempDir() + "/film.mp4"
	clips.FFmpeg(t, "-stream_loop", "-1", "-i", clip, "-c", "copy", "-fs", "50000000", film)
	libraries := map[string][]string{"four films": {film}}
	if shared := slices.DeleteFunc(clips.Shared(t), func(path string) bool { return !isMP4(path) }); len(shared) > 0 {
		libraries["many short clips"] = shared
	}
	for name, paths := range libraries {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 6).mount()
			var total, delta int64
			for _, path := range paths {
				data, frames := contentOf(t, path), nonKeyPackets(t, path)
				for range 200_000_000/len(paths)/len(data) + 1 {
					r.write(fmt.Sprint(total), data)
					total += int64(len(data))
					for _, p := range frames {
						delta += p.Size
					}
				}
			}
			r.settle()
			ratio := float64(r.du()) / (float64(total-delta)*2 + float64(delta)*1.2)
			t.Logf("%d bytes, %.1f%% of them key, take %.4f times their due", total, 100-100*float64(delta)/float64(total), ratio)
			if ratio > 1.05 {
				t.Fail()
			}
		})
	}
}
