package tests

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/testkit/clips"
)

func TestLostSketchIsDoneWithoutOrMadeAgain(t *testing.T) {
	original := busyClip(t, "a.mp4")
	// So much sound fills a key stripe that is never merged with the sketch's.
	loud := filepath.Join(t.TempDir(), "a.mov")
	clips.FFmpeg(t, "-i", original, "-c:v", "copy", "-c:a", "pcm_s16le", "-ac", "2", loud)
	r := newRig(t, 6).mount()
	r.write("a.mov", clips.Read(t, loud))
	r.settle()
	shards := func() (all []string) {
		for disk := range r.disks {
			all = append(all, r.shards(disk)...)
		}
		return all
	}
	r.umount()
	ofVideo := shards()
	r.mount(sketchOn...)
	r.settle()
	made := r.wantSketch("a.mov", fileinfo.Ready)
	r.umount()
	for _, path := range shards() {
		if !slices.Contains(ofVideo, path) {
			must(t, os.Remove(path))
		}
	}

	putBack := r.pull(0, 2, 4)
	r.mount("--read-only")
	out := filepath.Join(r.dir, "out.mov")
	run(t, binary, "restore", r.path("a.mov"), "-o", out)
	// Plain samples are cut into packets anew, so they are compared as a whole.
	sound := func(path string) string { return run(t, "ffmpeg", "-v", "error", "-i", path, "-vn", "-f", "md5", "-") }
	if got := clips.Play(t, out, "-xerror"); len(got.Video[0]) != 150 || sound(out) != sound(loud) {
		t.Errorf("the restored video has %d frames, or another sound", len(got.Video[0]))
	}
	r.umount()
	putBack()

	r.mount(sketchOn...)
	try(t, binary, "scrub", r.mnt)
	r.settle()
	// Two encodings of one video can differ by a few bytes.
	again := r.wantSketch("a.mov", fileinfo.Ready)
	if max(again.Bytes-made.Bytes, made.Bytes-again.Bytes) > made.Bytes/10 || !strings.Contains(r.log(), "sketch is lost") {
		t.Errorf("the sketch went from %+v to %+v", made, again)
	}
	if said := run(t, binary, "scrub", r.mnt); !strings.Contains(said, "Damaged shards: 0") {
		t.Errorf("a scrub says: %s", said)
	}
	r.wantExact("a.mov", clips.Read(t, loud))
}
