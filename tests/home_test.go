package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
)

// requests returns how many reads and writes each block device has completed.
func requests(t *testing.T, devices []string) (counts []string) {
	t.Helper()
	const reads, writes = 0, 4
	for _, device := range devices {
		fields := strings.Fields(string(contentOf(t, "/sys/block/"+filepath.Base(device)+"/stat")))
		counts = append(counts, fields[reads]+" "+fields[writes])
	}
	return counts
}

func TestAFilmSpinsOneDiskAndOutlivesTheOthers(t *testing.T) {
	t.Parallel()
	r := newRig(t, 6)
	var devices []string
	for i, dir := range r.disks {
		devices = append(devices, r.loop(filepath.Join(r.dir, fmt.Sprint("image", i))))
		must(t, os.MkdirAll(dir, 0o755))
		// Without a journal or lazy work, the filesystem does no I/O of its own.
		run(t, "mkfs.ext4", "-qF", "-O", "^has_journal", "-E", "lazy_itable_init=0", devices[i])
		run(t, "mount", "-o", "noatime", devices[i], dir)
	}
	r.mount("--spare-parity", "off", "--sketch", "auto")
	film := clips.Read(t, clips.Make(t, clips.Spec{
		Name: "film.mkv", Seconds: 8, Video: "-c:v libx264 -preset ultrafast -g 12 -sc_threshold 0 -b:v 1M", Audio: clips.AAC,
	}))
	name := func(i int) string { return fmt.Sprintf("%d/film.mkv", i) }
	for i := range 6 {
		r.write(name(i), film)
	}
	r.write("0/film.srt", []byte("1\n00:00:01,000 --> 00:00:02,000\nHello\n"))
	r.settle()
	r.remount()
	r.settle()
	home := slices.Index(r.disks, r.info(name(0)).Home)
	if home < 0 || !strings.Contains(run(t, binary, "info", r.path(name(0))), "home: "+r.disks[home]) {
		t.Fatalf("the film is %+v", r.info(name(0)))
	}
	for _, dir := range r.disks {
		run(t, "sync", "--file-system", dir)
	}

	before := requests(t, devices)
	bash(t, r.mnt, `ls -lR . && find . -name '*.mkv' -size +1k && df . && du -s .`)
	if after := requests(t, devices); !slices.Equal(before, after) {
		t.Errorf("a listing has changed the disks' counters from %q to %q", before, after)
	}
	clips.FFmpeg(t, "-ss", "5", "-i", r.path(name(0)), "-i", r.path("0/film.srt"), "-map", "0", "-f", "null", "-")
	r.wantExact(name(0), film)
	for i, after := range requests(t, devices) {
		if (after != before[i]) != (i == home) {
			t.Errorf("with the home on disk %d, the counters of disk %d went from %q to %q", home, i, before[i], after)
		}
	}

	r.umount()
	r.openReader()
	r.forget()
	all := r.disks
	r.disks = all[home : home+1]
	r.mount()
	r.wantExact(name(0), film)
	r.umount()

	r.disks = slices.Delete(slices.Clone(all), home, home+1)[1:]
	r.mount("--read-only", "--sketch", "auto")
	damaged := run(t, binary, "damaged", r.mnt)
	if !strings.Contains(damaged, name(0)) || !strings.Contains(damaged, "needs its home, "+all[home]) || strings.Count(damaged, "\n") != 2 {
		t.Errorf("without two disks, these are damaged:\n%s", damaged)
	}
	wantSamePlayback(t, name(0), clips.Play(t, r.path(name(0))), clips.Play(t, clips.Write(t, "film.mkv", film)))
	r.wantSketch(name(0), "ready")
	run(t, binary, "restore", r.path(name(0)), "-o", filepath.Join(r.dir, "restored.mkv"))
	r.umount()
	r.disks = all
}
