package tests

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/testkit/clips"
)

func extractTo(r *rig, dir string, flags ...string) outcome {
	r.t.Helper()
	return try(r.t, binary, slices.Concat([]string{"extract"}, flags, r.disks, []string{dir})...)
}

// inventory lists all that extract should keep of a tree, but for extended attributes and holes.
func inventory(t *testing.T, dir string) string {
	t.Helper()
	return run(t, "bash", "-eo", "pipefail", "-c", `cd "$0"
		find . -printf '%p %y %m %U %G %T@ %l ' \( -type d -printf '\n' -o -printf '%n %s\n' \) | sort
		find . -type f -size -20M -exec sha256sum {} + | sort; stat -c '%t %T' null`, dir)
}

func TestExtractKeepsEverythingFromReadOnlyDisks(t *testing.T) {
	r := newRig(t, 4)
	for _, disk := range r.disks {
		r.tmpfs(disk, 64<<20)
	}
	stock(t, r.mount())
	outside := filepath.Join(r.dir, "outside")
	must(t, os.WriteFile(outside, []byte("kept"), 0o600))
	r.write("odd/\xff\n"+strings.Repeat("n", 253), []byte("long"))
	run(t, "bash", "-ec", `cd "$0"; mkdir closed empty; echo a > closed/first; ln closed/first second; ln second odd/third
		ln -s "$1" absolute; ln -s ../outside relative; ln -s nowhere dangling; mkfifo fifo; mknod null c 1 3; : > zero
		echo b > zero.partial; echo head > sparse; echo tail | dd of=sparse bs=1M seek=1000 conv=notrunc status=none; truncate -s 2G sparse
		chown -h 12:34 small absolute closed; chmod 6751 small; chmod 0 closed; chmod 1777 empty; chmod 750 .
		touch -h -d '2001-02-03 04:05:06.789' absolute big closed fifo .; touch -d 1960-01-01 zero`, r.mnt, outside)
	for _, name := range []string{"big", "empty", "."} {
		must(t, unix.Setxattr(r.path(name), "user.note", []byte(name), 0))
	}
	want, dir := inventory(t, r.mnt), filepath.Join(t.TempDir(), "new", "copy")
	wantFailureWith(t, extractTo(r, dir), "in use")
	r.umount()
	r.forget()
	for _, disk := range r.disks {
		must(t, unix.Mount("", disk, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	}
	all, untouched := r.disks, imprint(t, outside)
	r.disks = all[1:]
	wantFailureWith(t, extractTo(r, r.dir), "is not empty")
	wantFailureWith(t, extractTo(r, filepath.Join(all[1], "copy")), "part of the pool's disk")
	wantFailureWith(t, extractTo(r, filepath.Join(all[0], "copy")), "part of the pool's disk")
	if out := extractTo(r, dir, "--json"); out.status != 0 || out.stdout != "" {
		t.Fatalf("%+v", out)
	}
	if got := inventory(t, dir); got != want || imprint(t, outside) != untouched {
		t.Fatalf("got:\n%s\nwant:\n%s", got, want)
	}
	for _, name := range []string{"big", "empty", "."} {
		value := make([]byte, 10)
		if n, err := unix.Getxattr(filepath.Join(dir, name), "user.note", value); err != nil || string(value[:n]) != name {
			t.Errorf("the attribute of %s: %v", name, err)
		}
	}
	var st unix.Stat_t
	must(t, unix.Stat(filepath.Join(dir, "sparse"), &st))
	if tail := run(t, "dd", "if="+filepath.Join(dir, "sparse"), "bs=5", "skip=209715200", "count=1"); st.Blocks > 2048 || tail != "tail\n" {
		t.Errorf("the sparse file takes %d blocks, and has %q", st.Blocks, tail)
	}

	// A target that fills up is left with no part of a file under its name.
	small := filepath.Join(r.dir, "small")
	r.tmpfs(small, 1<<20)
	wantFailureWith(t, extractTo(r, small), "no space left")
	if left, _ := filepath.Glob(filepath.Join(small, "big*")); len(left) > 0 {
		t.Errorf("left: %v", left)
	}
}

func TestExtractReportsWhatIsApproximateOrLost(t *testing.T) {
	r := newRig(t, 6).mount()
	h := stock(t, r)
	r.write("big.partial", []byte("the user's own"))
	must(t, os.Link(r.path("big"), r.path("films/alias")))
	r.umount()
	r.destroy(0, 1)
	before, dir := imprint(t, r.disks[2:]...), filepath.Join(r.dir, "approximate")
	if out := extractTo(r, dir, "--json"); out.status != 0 || out.stdout != `{"path":"films/a.mp4","state":"approximate"}`+"\n" {
		t.Fatalf("%+v", out)
	}
	film := filepath.Join(dir, "films/a.mp4")
	if got := clips.Read(t, film); len(got) != len(h["films/a.mp4"]) || bytes.Equal(got, h["films/a.mp4"]) || len(clips.Play(t, film).Video[0]) != 50 {
		t.Error("the video is not whole, or has no stand-ins")
	}
	if !bytes.Equal(clips.Read(t, filepath.Join(dir, "big")), h["big"]) || imprint(t, r.disks[2:]...) != before {
		t.Error("the other file is not exact, or the disks were changed")
	}

	// Rot that only the reading brings to light: one row of the big file's stripe, on every disk.
	for disk := range r.disks {
		for _, shard := range r.shards(disk) {
			if info, err := os.Stat(shard); err == nil && info.Size() > 1<<20 {
				flipBit(t, shard, 4096+3<<16)
			}
		}
	}
	dir = filepath.Join(r.dir, "lost")
	out := extractTo(r, dir)
	if wantFailureWith(t, out, "2 files could not be copied whole"); !strings.Contains(out.stdout, "big  (what survives is in big.2.partial)") {
		t.Fatalf("%+v", out)
	}
	run(t, "bash", "-ec", `cd "$0"; test ! -e big; test ! -e films/alias; test big.2.partial -ef films/alias.partial; grep -q own big.partial`, dir)
	remains, zeroed := clips.Read(t, filepath.Join(dir, "big.2.partial")), 0
	for i, b := range h["big"] {
		if remains[i] != b && remains[i] != 0 {
			t.Fatalf("byte %d is neither exact nor zero", i)
		} else if remains[i] != b {
			zeroed++
		}
	}
	if zeroed == 0 || zeroed > 3<<16 {
		t.Errorf("%d bytes are missing for three bad blocks of data", zeroed)
	}
}
