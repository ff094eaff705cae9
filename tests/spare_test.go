package tests

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/internal/admin/alert"
	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/testkit/clips"
)

// TestSpareParityOnSeparateDisks leaves the giving back to the daemon, while a copy runs at full speed.
func TestSpareParityOnSeparateDisks(t *testing.T) {
	t.Parallel()
	const diskSize, raid6 = 32 << 20, 4 * 32 << 20
	film := clips.Read(t, clips.Make(t, clips.Spec{
		Name: "film.mkv", Seconds: 8, Video: "-c:v libx264 -preset ultrafast -g 12 -sc_threshold 0 -b:v 1M",
	}))
	r := newRig(t, 6)
	for _, disk := range r.disks {
		r.tmpfs(disk, diskSize)
	}
	in := newInbox(t)
	flags := []string{"--alert-webhook", in.URL, "--alert-interval", "1ms", "--http", "127.0.0.1:0"}
	r.mount(flags...)
	films := 0
	fillTo := func(share float64) {
		for ; float64((films+1)*len(film)) <= share*raid6; films++ {
			err := os.WriteFile(r.path(fmt.Sprint(films)), film, 0o644)
			if errors.Is(err, syscall.ENOSPC) {
				must(t, os.RemoveAll(r.path(fmt.Sprint(films))))
				return
			}
			must(t, err)
		}
	}
	wantLevel := func(level, falls int) {
		t.Helper()
		r.settle()
		s := r.status()
		if s.ExactThrough != level || s.State != control.Healthy || s.Format != 2 || (s.SpareBytes > 0) != (level > 1) {
			t.Fatalf("with %d films, and %d spare bytes: %s %s", films, s.SpareBytes, s.Summary, s.Protection)
		} else if text := run(t, binary, "status", r.mnt); !strings.Contains(text, fmt.Sprint("exact through ", level)) {
			t.Fatalf("status says: %s", text)
		}
		wantProtectionShown(t, s)
		eventually(t, "each fall is reported", func() bool { return in.count(alert.ProtectionLowered) >= falls })
		r.umount() // which sends whatever alerts still wait
		if got := in.count(alert.ProtectionLowered); got != falls {
			t.Fatalf("%d alerts for %d falls", got, falls)
		}
		r.forget()
		r.openReader()
		present := append([]string{"extract"}, r.disks[level:]...)
		out := t.TempDir()
		run(t, binary, append(present, out)...)
		for i := range films {
			if got, err := os.ReadFile(fmt.Sprint(out, "/", i)); err != nil || string(got) != string(film) {
				t.Fatalf("film %d is not exact without %d disks (%v)", i, level, err)
			}
		}
		r.mount(flags...)
	}
	fillTo(0.6)
	wantLevel(3, 0)
	fillTo(0.7)
	if s := r.status(); s.ExactThrough < 2 {
		t.Errorf("a fast copy has lowered the level before its time: %s", s.Summary)
	}
	fillTo(0.75)
	wantLevel(2, 1)
	fillTo(2)
	if share := float64(films*len(film)) / raid6; share < 0.9 {
		t.Errorf("the pool is full at %.0f%% of RAID-6's capacity", 100*share)
	}
	wantLevel(1, 2)
	for ; films > 40; films-- {
		must(t, os.Remove(r.path(fmt.Sprint(films-1))))
	}
	wantLevel(3, 2)
}

// wantProtectionShown checks the page and the metrics against the status of a settled pool.
func wantProtectionShown(t *testing.T, s control.Status) {
	t.Helper()
	_, page := fetch(t, "GET", s.Page, "", "")
	sentence, _, _ := strings.Cut(s.Protection, ";")
	if !strings.Contains(page, sentence) || strings.Contains(page, `id="headroom"`) != (s.HeadroomBytes > 0) {
		t.Errorf("the page does not show %q:\n%s", s.Protection, page)
	}
	_, metrics := fetch(t, "GET", s.Page+"metrics", "", "")
	aboveFloor := s.ExactThrough > s.DeltaParity
	if !strings.Contains(metrics, fmt.Sprintf("\napprfs_exact_through_disks %d\n", s.ExactThrough)) ||
		!strings.Contains(metrics, "\napprfs_headroom_bytes ") ||
		strings.Contains(metrics, "\napprfs_spare_bytes 0\n") == aboveFloor {
		t.Errorf("the metrics do not show %q:\n%s", s.Protection, metrics)
	}
}

func TestSpareParityIsOffOnSharedDisksAndRefusedForOtherCodes(t *testing.T) {
	t.Parallel()
	r := newRig(t, 6)
	for flags, cause := range map[string]string{"--spare-parity on --code star": "needs the code rs", "--spare-parity some": "auto, on or off"} {
		if out := r.tryMount(strings.Fields(flags)...); !strings.Contains(fmt.Sprint(out), cause) {
			t.Fatalf("%s gives: %v", flags, out)
		}
	}
	if s := r.mount().status(); s.SpareParity || s.ExactThrough != 1 {
		t.Errorf("on one filesystem: %s", s.Summary)
	}
	r.remount("--spare-parity", "on")
	if s := r.status(); !s.SpareParity || s.ExactThrough != 3 {
		t.Errorf("with the flag: %s", s.Summary)
	}
}
