package tests

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/admin/text"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/formatreader"
)

// trashed returns what `trash list --json` names, from the mount point.
func (r *rig) trashed() (names []string) {
	r.t.Helper()
	for line := range strings.Lines(run(r.t, binary, "trash", "list", "--json", r.mnt)) {
		var file struct {
			Path      string    `json:"path"`
			PathBytes []byte    `json:"path_bytes"`
			Deleted   time.Time `json:"deleted"`
			Size      *int64    `json:"size"`
		}
		must(r.t, json.Unmarshal([]byte(line), &file))
		if file.Size == nil || file.Deleted.IsZero() {
			r.t.Fatalf("trash list says %s", line)
		}
		names = append(names, strings.TrimPrefix(text.Restore(file.Path, file.PathBytes), r.mnt+"/"))
	}
	return names
}

func (r *rig) wantTrashed(want ...string) {
	r.t.Helper()
	if got := r.trashed(); !slices.Equal(got, want) {
		r.t.Fatalf("the trash has %q, not %q", got, want)
	}
}

func (r *rig) undelete(name string) outcome {
	r.t.Helper()
	return try(r.t, binary, "trash", "restore", r.path(name))
}

func (r *rig) mustUndelete(name string) {
	r.t.Helper()
	if out := r.undelete(name); out.status != 0 || out.stderr != "" {
		r.t.Fatalf("restoring %s: %+v", name, out)
	}
}

func TestTrashBringsBackATreeAsItWas(t *testing.T) {
	t.Parallel()
	r := newSmallPool(t, 64, 64, 64, 64, 64, 64) // whose separate disks turn the trash on
	r.script(everyKindOfFile + "cp " + clips.Make(t, longFilm) + " want/films/; rsync -aHAXS --modify-window=-1 want/ mnt/tree/")
	for _, top := range []string{"mnt/tree", "want"} {
		r.script("setfattr -n user.apprfs.policy -v exact " + top + "/films")
	}
	r.settle()
	names, free := strings.Count(r.script("find want ! -type d -printf x"), "x"), r.status().FreeBytes
	r.script("rm -r mnt/tree; sync mnt")
	if s := r.status(); s.Trash.Seconds != 7*24*3600 || int(s.Trash.Files) != names || len(r.trashed()) != names || s.FreeBytes < free+3<<20 {
		t.Fatalf("after deleting %d files, with %d bytes free: %+v, %d bytes free", names, free, s.Trash, s.FreeBytes)
	}
	r.kill()
	r.forget()
	entries, err := r.openReader().Trash()
	must(t, err)
	if !slices.ContainsFunc(entries, func(d formatreader.Deleted) bool { return d.Path == "tree/sparse" && d.Holds }) {
		t.Errorf("the reader finds %+v", entries)
	}
	r.mount()
	r.settle()
	arrived := watchArrivals(t, r.mnt)
	r.mustUndelete("tree")
	wantSameTree(t, filepath.Join(r.dir, "want"), r.path("tree"))
	r.wantTrashed()
	if got := arrived(); !slices.Equal(got, []string{"tree"}) {
		t.Errorf("inotify has seen %q", got)
	}
	r.kill()
	r.mount()
	r.settle()
	wantSameTree(t, filepath.Join(r.dir, "want"), r.path("tree"))
	if info := r.info("tree/films/film.mkv"); slices.ContainsFunc(info.Tiers, func(tier fileinfo.TierInfo) bool { return tier.Parity < 3 }) {
		t.Errorf("the film has lost its policy: %+v", info)
	}
	r.umount()
	r.openReader()
}

func TestTrashNeverOverwrites(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3).mount("--trash", "1h")
	bash(t, r.mnt, `mkdir d; for v in 1 2 3; do echo $v > d/new; mv d/new d/f; done; echo g > d/g; rm d/g; echo x > a.tmp; rm a.tmp`)
	r.wantTrashed("d/f", "d/f", "d/g")
	arrived := watchArrivals(t, r.path("d"))
	if out := r.undelete("d"); out.status != 1 || !strings.Contains(out.stderr, "d/f: something else has this name") {
		t.Errorf("with a file in the way: %+v", out)
	} else if got := arrived(); !slices.Equal(got, []string{"g"}) {
		t.Errorf("inotify has seen %q", got)
	}
	for _, version := range []string{"3", "2"} {
		bash(t, r.mnt, "mv d/f d/f"+version)
		r.mustUndelete("d/f")
	}
	bashSays(t, r.mnt, "grep -r . d | sort | xargs", "d/f2:2 d/f3:3 d/f:1 d/g:g")
	wantFailure(t, r.undelete("never"), 1, "nothing of this path")
	wantFailure(t, try(t, binary, "trash", "restore", r.dir+"/outside"), 1, "not in a mounted pool")

	bash(t, r.mnt, "rm -r d; mkdir ../elsewhere; ln -s ../elsewhere d")
	if out := r.undelete("d"); out.status != 1 || r.script("ls elsewhere") != "" {
		t.Errorf("with a link in the way: %+v", out)
	}
	bash(t, r.mnt, "rm d")
	r.mustUndelete("d/g") // with the directory that it was in
	bashSays(t, r.mnt, "grep -r . d", "d/g:g")
}

func TestTrashShowsNobodyMoreThanBefore(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3).mount("--trash", "1h")
	bash(t, r.mnt, `mkdir -m 777 shared; mkdir -m 700 shared/closed; echo secret | tee shared/closed/{a,b}; rm -r shared/closed`)
	for _, command := range []string{"list .", "restore shared/closed", "empty ."} {
		if out := tryBash(t, r.mnt, asUser(1234, binary+" trash "+command)); out.status != 1 || strings.Contains(out.stdout, "closed") {
			t.Errorf("another user's trash %s gives %+v", command, out)
		}
	}
	bashSays(t, r.mnt, asUser(1234, "ls -A shared"), "")
	r.mustUndelete("shared/closed/a")
	wantDenied(t, r.mnt, asUser(1234, "cat shared/closed/a"))

	// The directory that has the name now is the other user's.
	bash(t, r.mnt, "mv shared/closed moved; "+asUser(1234, "mkdir shared/closed"))
	if out := r.undelete("shared/closed/b"); out.status != 0 || !strings.Contains(out.stderr, "closed to all but its owner") {
		t.Errorf("into a more open directory: %+v", out)
	}
	wantDenied(t, r.mnt, asUser(1234, "cat shared/closed/b"))
}

func TestTrashEmptyCanLeaveNoTraceOnTheDisks(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3).mount("--trash", "1h")
	kept := noise(1, 900_000)
	r.write("kept", kept)
	r.write("packed-CONFIDENTIAL", []byte("CONFIDENTIAL, in a stripe with much that lives"))
	r.settle()
	r.write("large", []byte(strings.Repeat("CONFIDENTIAL", 100_000)))
	run(t, "sync", r.mnt)
	_, err := writeSynced(r.path("journal"), []byte("CONFIDENTIAL, in the journal"))
	must(t, err)
	bash(t, r.mnt, "rm packed-* large journal")
	traces := func() string { return try(t, "grep", append([]string{"-rl", "CONFIDENTIAL"}, r.disks...)...).stdout }
	before := r.du()
	if out := run(t, binary, "trash", "empty", r.mnt); !strings.Contains(out, "3 files") || r.du() > before-1_200_000 || traces() == "" {
		t.Fatalf("%s; the disks went from %d bytes to %d, with traces in %q", out, before, r.du(), traces())
	}
	run(t, binary, "trash", "empty", "--erase", r.mnt)
	if left := traces(); left != "" {
		t.Errorf("deleted data is still in %s", left)
	}
	shards := r.shards(0)
	run(t, binary, "trash", "empty", "--erase", r.mnt)
	if !slices.Equal(r.shards(0), shards) {
		t.Error("stripes without deleted data were rewritten")
	}
	r.wantTrashed()
	r.wantExact("kept", kept)
}

func TestTrashGivesWayToWritersAndNeighbours(t *testing.T) {
	t.Parallel()
	r := newSmallPool(t, 16, 16, 16, 16, 16, 16)
	empty := dfAvailable(t, r.mnt)
	fillTrash := func() {
		for i := range empty >> 20 * 9 / 10 {
			_, err := writeSynced(r.path(fmt.Sprint(i)), noise(uint64(i), 1<<20))
			noErr(t, err, os.Remove(r.path(fmt.Sprint(i))))
		}
	}
	fillTrash()
	if promised := dfAvailable(t, r.mnt); promised < empty*95/100 || len(r.trashed()) < 20 {
		t.Fatalf("df shows %d bytes of %d, with %d files in the trash", promised, empty, len(r.trashed()))
	}
	bash(t, r.mnt, `for i in {1..8}; do head -c $1 /dev/urandom > new$i & pids+=($!); done
		for pid in "${pids[@]}"; do wait $pid; done; sync .; rm new*`, fmt.Sprint(empty*95/100/8))
	fillTrash()
	before := len(r.trashed())
	fillDisks(t, r.disks[:1])
	eventually(t, "another program gets the trash's room", func() bool { return len(r.trashed()) < before })
}

func TestTrashSetting(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3)
	for _, bad := range []string{"soon", "-1h", "7", "1e9d"} {
		wantFailure(t, r.tryMount("--trash", bad), 2, "--trash takes a time")
	}
	bash(t, r.mount().mnt, "echo 1 > f; rm f")
	r.wantTrashed() // the disks share a filesystem
	r.remount("--trash", "1d12h")
	bash(t, r.mnt, "echo 1 > f; rm f")
	r.remount()
	r.wantTrashed("f")
	if out := run(t, binary, "status", r.mnt); !strings.Contains(out, "1 file, 2 B; deleted files are kept for 36h") {
		t.Errorf("status says: %s", out)
	}
	r.remount("--trash", "0")
	eventually(t, "the trash is emptied", func() bool { return r.status().Trash.Files == 0 })
	wantOneError(t, unpackSample(t, "rs").tryMount("--trash", "1h"), "apprfs upgrade")
}
