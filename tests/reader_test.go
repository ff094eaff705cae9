package tests

import (
	"fmt"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/formatreader"
	"github.com/apprfs/apprfs/internal/testkit/manifest"
)

// openReader reads all of an unmounted pool by docs/format.md alone, with every checksum and parity.
func (r *rig) openReader() *formatreader.Pool {
	r.t.Helper()
	p, err := formatreader.Open(r.disks...)
	if err == nil {
		err = p.Check()
	}
	if err != nil {
		r.t.Fatalf("the pool is not as docs/format.md and internal/testkit/formatreader say: %v", err)
	}
	return p
}

// wantReadAs fails unless the reader finds what a mount showed. It returns all that the reader found.
func (r *rig) wantReadAs(mounted manifest.Manifest) (*formatreader.Pool, manifest.Manifest) {
	r.t.Helper()
	p := r.openReader()
	got, err := manifest.OfDisks(p)
	must(r.t, err)
	wantManifest(r.t, got, mounted, func(_ manifest.Text, e *manifest.Entry) { e.Tiers, e.Stripes = nil, nil })
	return p, got
}

// wantSketchPlays decodes each segment of a sketch, which must have a picture for each of its times.
func wantSketchPlays(t *testing.T, p *formatreader.Pool, video manifest.Entry) {
	t.Helper()
	_, segments, err := p.Sketch(formatreader.Ino(video.Inode))
	if err != nil || len(segments) == 0 {
		t.Fatalf("the sketch has %d segments: %v", len(segments), err)
	}
	for _, s := range segments {
		pictures, messages := clips.FFmpeg(t, "-f", "h264", "-i", clips.Write(t, "sketch.h264", s.H264), "-f", "rawvideo", "-")
		if want := int64(len(s.Times)) * s.Width * s.Height * 3 / 2; int64(len(pictures)) != want || messages != "" {
			t.Errorf("a segment decodes to %d bytes, want %d: %s", len(pictures), want, messages)
		}
	}
}

func TestReaderReadsTheSample(t *testing.T) {
	eachSample(t, func(t *testing.T, code string) {
		s := unpackSample(t, code)
		p := s.openReader()
		got, err := manifest.OfDisks(p)
		must(t, err)
		wantManifest(t, got, s.holds, func(_ manifest.Text, e *manifest.Entry) { e.Tiers = nil })
		if code == "rs" {
			wantSketchPlays(t, p, got[sampleVideo])
		}
	})
}

func TestReaderReadsTodaysPool(t *testing.T) {
	s := unpackSample(t, "rs")
	s.mount("--read-only")
	r := newRig(t, 4).mount("--sketch", "full")
	r.write(sampleVideo, s.read(sampleVideo))
	r.settle()
	r.remount()

	// Several stripes, and a video of several windows, which an edit then cuts.
	r.write("large", noise(1, 10<<20))
	long := clips.Write(t, "long.ts", nil)
	clips.FFmpeg(t, "-y", "-stream_loop", "180", "-i", s.path(sampleVideo), "-c", "copy", long)
	r.write("long.ts", clips.Read(t, long))
	for name, data := range remux(t, s.path(sampleVideo), "a.mkv", "a.m4v", "a.h264") {
		r.write(name, data)
	}
	// So many keys that a checkpoint has several frames.
	bash(t, r.mnt, `for i in {1..8}; do setfattr -n user.$i -v "$(printf %60000s)" large; done`)
	r.settle()
	r.cloneFile("long.ts", "edited.ts")
	r.writeInto("edited.ts", noise(2, 100), 9_000_001)
	_, err := writeSynced(r.path("synced"), noise(3, 50_000))
	must(t, err)
	mounted := manifestOf(t, r.mnt)
	r.kill()

	p, got := r.wantReadAs(mounted)
	wantSketchPlays(t, p, got[sampleVideo])
	n, err := p.Inode(formatreader.Ino(got["long.ts"].Inode))
	must(t, err)
	extents, err := p.Extents(n)
	if err != nil || len(extents) < 2 || extents[1].Kind != formatreader.Split || p.Checkpointed == 0 {
		t.Errorf("want a checkpoint and a second window; there are %d keys and %d extents: %v", p.Checkpointed, len(extents), err)
	}
}

// TestReaderReadsEveryWidth covers the primes and groups that the sample's widths leave out.
func TestReaderReadsEveryWidth(t *testing.T) {
	for _, c := range []struct {
		code          string
		disks, parity int
	}{{"rs", 1, 0}, {"rs", 15, 5}, {"lrc", 5, 2}, {"lrc", 12, 4}, {"star", 4, 2}, {"star", 13, 3}, {"tip", 5, 3}, {"tip", 13, 3}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			t.Parallel()
			r := newRig(t, c.disks).mount("--code", c.code, "--parity", fmt.Sprint(c.parity))
			r.write("file", noise(1, 700_001))
			mounted := manifestOf(t, r.mnt)
			r.umount()
			if _, got := r.wantReadAs(mounted); !strings.Contains(got["file"].Stripes[0], c.code) {
				t.Errorf("the file is in %q", got["file"].Stripes)
			}
		})
	}
}
