package tests

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/testkit/clips"
)

// remux copies a clip's streams into the containers that the names' extensions choose.
func remux(t testing.TB, source string, names ...string) map[string][]byte {
	t.Helper()
	dir, args := t.TempDir(), []string{"-i", source}
	for _, name := range names {
		options := map[string]string{
			".mov": "-movflags +faststart", ".m4v": "-f mp4 -movflags +frag_keyframe+delay_moov", ".avi": "-bsf:v h264_mp4toannexb",
		}[filepath.Ext(name)]
		args = slices.Concat(args, strings.Fields("-c copy "+options), []string{filepath.Join(dir, name)})
	}
	clips.FFmpeg(t, args...)
	made := map[string][]byte{}
	for _, name := range names {
		made[name] = clips.Read(t, filepath.Join(dir, name))
	}
	return made
}

// h264Everywhere returns one H.264 clip in each container.
func h264Everywhere(t testing.TB) map[string][]byte {
	t.Helper()
	return remux(t, clips.Make(t, clips.Spec{Name: "source.mkv", Audio: clips.AC3}),
		"a.mp4", "a.mov", "a.m4v", "a.mkv", "a.ts", "a.m2ts", "a.avi", "a.h264")
}

func bytesInTier(info fileinfo.Info, tier string) (n int64) {
	for _, in := range info.Tiers {
		if in.Name == tier {
			n += in.Bytes
		}
	}
	return n
}

// wantSplit fails unless the file is exact, and all of it is in the key and delta tiers.
func (r *rig) wantSplit(name string, data []byte) fileinfo.Info {
	r.t.Helper()
	r.wantExact(name, data)
	info := r.info(name)
	key, delta := bytesInTier(info, "key"), bytesInTier(info, "delta")
	if info.Class != "video" || delta < info.Size/4 || key+delta+bytesInTier(info, "cold") != int64(len(data)) {
		r.t.Fatalf("%s is not split: %+v", name, info)
	}
	return info
}

func (r *rig) writeInto(name string, data []byte, off int) {
	r.t.Helper()
	f, err := os.OpenFile(r.path(name), os.O_WRONLY|os.O_CREATE, 0o644)
	must(r.t, err)
	_, err = f.WriteAt(data, int64(off))
	must(r.t, errors.Join(err, f.Close()))
}

func TestVideosAreKnownByContentAndInfoSaysWhyNot(t *testing.T) {
	videos := h264Everywhere(t)
	videos["hevc.hevc"] = clips.Read(t, clips.Make(t, clips.Spec{Name: "a.hevc", Video: clips.HEVC, Seconds: 3}))
	videos["vp9.webm"] = clips.Read(t, clips.Make(t, clips.Spec{Name: "a.webm", Video: clips.VP9, Seconds: 3}))
	made := func(s clips.Spec) []byte { s.Seconds = 2; return clips.Read(t, clips.Make(t, s)) }
	const secret = "00112233445566778899aabbccddeeff"
	others := map[string]struct {
		data   []byte
		reason string
	}{
		"intra.mp4":     {made(clips.Spec{Name: "a.mp4", Video: clips.H264 + " -g 1"}), "every frame is a key frame"},
		"sound.mp4":     {made(clips.Spec{Name: "a.mp4", Video: "-vn", Audio: clips.AAC}), "no video track"},
		"unknown.mkv":   {made(clips.Spec{Name: "a.mkv", Video: "-c:v flv"}), "codec is not supported"},
		"encrypted.mp4": {made(clips.Spec{Name: "a.mp4", Extra: "-encryption_scheme cenc-aes-ctr -encryption_key " + secret + " -encryption_kid " + secret}), "encrypted"},
		"cut.mp4":       {videos["a.mp4"][:len(videos["a.mp4"])/2], "cut off"},
		"archive.mp4":   {slices.Concat([]byte("a.mp4"), make([]byte, 507), videos["a.mp4"]), ""},
		"noise.mkv":     {noise(1, 200_000), ""},
	}
	r := newRig(t, 6).mount()
	for name, data := range videos {
		r.write(name+".txt", data)
	}
	for name, other := range others {
		r.write(name, other.data)
	}
	r.settle()
	r.remount()
	containers := map[string]string{
		".mp4": "mp4", ".mov": "mp4", ".m4v": "mp4", ".mkv": "matroska", ".webm": "matroska", ".ts": "mpegts", ".m2ts": "mpegts",
		".avi": "avi", ".h264": "h264", ".hevc": "hevc",
	}
	for name, data := range videos {
		if info := r.wantSplit(name+".txt", data); info.Container != containers[filepath.Ext(name)] {
			t.Errorf("%s is taken for %q", name, info.Container)
		}
	}
	for name, other := range others {
		r.wantExact(name, other.data)
		info := r.info(name)
		if info.Class != "cold" || bytesInTier(info, "cold") != info.Size || !strings.Contains(info.Reason, other.reason) {
			t.Errorf("%s should be cold because %q: %+v", name, other.reason, info)
		}
		if text := run(t, binary, "info", r.path(name)); !strings.Contains(text, other.reason) {
			t.Errorf("info leaves out the reason %q:\n%s", other.reason, text)
		}
	}
}

func TestRecordingIsSplitAsItGrows(t *testing.T) {
	r := newRig(t, 6).mount()
	recordings := remux(t, clips.Make(t, clips.Spec{Name: "a.mkv", Seconds: 12, Audio: clips.AC3}), "a.ts", "a.m4v", "a.h264")
	split := map[string]int64{}
	for step := range 3 {
		for name, data := range recordings {
			r.writeInto(name, data[len(data)*step/3:len(data)*(step+1)/3], len(data)*step/3)
		}
		r.settle()
		for name, data := range recordings {
			delta := bytesInTier(r.wantSplit(name, data[:len(data)*(step+1)/3]), "delta")
			if delta < split[name]+int64(len(data))/12 {
				t.Errorf("%s, part %d: the delta tier went from %d to %d bytes", name, step+1, split[name], delta)
			}
			split[name] = delta
		}
	}
	r.remount()
	for name, data := range recordings {
		if info := r.wantSplit(name, data); info.Frames < 299 || info.Frames > 300 {
			t.Errorf("%s has %d frames mapped, of 300", name, info.Frames)
		}
	}
}

func TestDownloadOutOfOrderIsSplitWhenComplete(t *testing.T) {
	const piece = 16 << 10
	r := newRig(t, 6).mount()
	downloads := remux(t, clips.Make(t, clips.Spec{Name: "a.mkv", Audio: clips.AC3}), "a.mov", "a.mkv", "a.ts")
	for _, half := range []int{0, 1} {
		for name, data := range downloads {
			for _, i := range rand.New(rand.NewPCG(1, 2)).Perm((len(data) + piece - 1) / piece) {
				if i%2 == half {
					r.writeInto(name, data[i*piece:min(len(data), (i+1)*piece)], i*piece)
				}
			}
		}
		r.settle()
		for name := range downloads {
			if info := r.info(name); half == 0 && bytesInTier(info, "delta") > 0 {
				t.Errorf("%s is split though half of it is missing: %+v", name, info)
			}
		}
	}
	r.remount()
	for name, data := range downloads {
		r.wantSplit(name, data)
	}
}

func TestEditedVideoIsSplitAgainOrGetsFullParity(t *testing.T) {
	r := newRig(t, 6).mount()
	data := clips.Read(t, clips.Make(t, clips.Spec{Name: "a.mp4", Audio: clips.AAC, Extra: "-metadata title=before"}))
	r.write("tagged.mp4", data)
	r.write("spoilt.mp4", data)
	r.settle()
	r.wantSplit("spoilt.mp4", data)

	r.writeInto("tagged.mp4", []byte("after!"), bytes.LastIndex(data, []byte("before")))
	tagged := bytes.Replace(data, []byte("before"), []byte("after!"), 1)
	r.wantExact("tagged.mp4", tagged)
	r.writeInto("spoilt.mp4", noise(2, 64), 0)
	spoilt := slices.Concat(noise(2, 64), data[64:])
	r.settle()
	r.remount()
	r.wantSplit("tagged.mp4", tagged)

	// What is no longer a video has full parity again.
	r.umount()
	r.pull(0, 1, 2)
	r.mount()
	r.wantExact("spoilt.mp4", spoilt)
}

func TestHealthyPoolReturnsTheVeryBytesOfMutatedVideos(t *testing.T) {
	sources := h264Everywhere(t)
	r, want := newRig(t, 6).mount(), map[string][]byte{}
	mutate := func(rng *rand.Rand, name string) {
		data := want[name]
		at := rng.IntN(len(data))
		if rng.IntN(3) == 0 { // headers and tables are at the ends
			at = (len(data) - 2000 + rng.IntN(4000)) % len(data)
		}
		var patch []byte
		switch n := 1 << rng.IntN(14); rng.IntN(5) {
		case 0:
			patch = make([]byte, n)
		case 1:
			patch = noise(rng.Uint64(), n)
		case 2:
			patch = []byte{data[at] ^ 1<<rng.IntN(8)}
		case 3:
			at, patch = len(data), slices.Clone(data[at:])
		case 4:
			want[name] = data[:max(at, 8000)]
			must(t, os.Truncate(r.path(name), int64(len(want[name]))))
			return
		}
		r.writeInto(name, patch, at)
		want[name] = slices.Concat(data[:at], patch, data[min(len(data), at+len(patch)):])
	}
	for name, data := range sources {
		for i := range 12 {
			want[fmt.Sprint(i, name)] = data
			r.write(fmt.Sprint(i, name), data)
		}
	}
	rng := rand.New(rand.NewPCG(5, 5))
	for round := range 3 {
		for _, name := range slices.Sorted(maps.Keys(want)) {
			mutate(rng, name)
		}
		r.settle()
		r.remount()
		for name, data := range want {
			r.wantExact(name, data)
		}
		if s := r.status(); s.Tiers[1].Name != "delta" || s.Tiers[1].Bytes == 0 {
			t.Fatalf("round %d left no video split, so it shows nothing: %+v", round, s.Tiers)
		}
	}
}
