package tests

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/importer"
	"github.com/apprfs/apprfs/internal/admin/text"
)

// imported is what `apprfs import --json` says, and how it ends.
type imported struct {
	importer.Summary
	Findings []importer.Finding `json:"findings"`
	Error    string             `json:"error"`
	status   int
}

func parseImport(t testing.TB, out outcome) (got imported) {
	t.Helper()
	if err := json.Unmarshal([]byte(out.stdout), &got); err != nil {
		t.Fatalf("import: %v: %+v", err, out)
	}
	got.status = out.status
	return got
}

func (r *rig) importing(args ...string) imported {
	r.t.Helper()
	return parseImport(r.t, try(r.t, binary, append([]string{"import", "--json"}, args...)...))
}

// listed returns the findings as "outcome path", with paths from the rig.
func (r *rig) listed(got imported) (lines []string) {
	for _, f := range got.Findings {
		lines = append(lines, fmt.Sprint(f.Outcome, " ", strings.TrimPrefix(text.Restore(f.Path, f.PathBytes), r.dir+"/")))
	}
	slices.Sort(lines)
	return lines
}

// script runs bash in the rig's directory.
func (r *rig) script(lines string) string {
	r.t.Helper()
	return run(r.t, "bash", "-euo", "pipefail", "-c", "export LC_ALL=C; cd "+r.dir+"\n"+lines)
}

// wantSameTree compares all that rsync can, to the nanosecond.
func wantSameTree(t testing.TB, want, got string) {
	t.Helper()
	if differences := run(t, "rsync", "-aHAXcni", "--delete", "--modify-window=-1", want+"/", got+"/"); differences != "" {
		t.Fatalf("%s differs from %s:\n%s", got, want, differences)
	}
}

// watchArrivals returns a function that lists the names which inotify has seen arrive in a directory, as media servers ask.
func watchArrivals(t testing.TB, dir string) (arrived func() []string) {
	t.Helper()
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	must(t, err)
	t.Cleanup(func() { must(t, unix.Close(fd)) })
	_, err = unix.InotifyAddWatch(fd, dir, unix.IN_CREATE|unix.IN_MOVED_TO)
	must(t, err)
	return func() (names []string) {
		buf := make([]byte, 1<<20)
		n, err := unix.Read(fd, buf)
		must(t, err)
		for rest := buf[:n]; len(rest) > 0; {
			end := unix.SizeofInotifyEvent + int(rest[12]) + int(rest[13])<<8
			names = append(names, unix.ByteSliceToString(rest[unix.SizeofInotifyEvent:end]))
			rest = rest[end:]
		}
		return names
	}
}

const everyKindOfFile = `
mkdir -p a/films/empty a/locked b/films b/lost+found "b/$(printf 'caf\xe9\n')"
head -c 3000000 /dev/urandom > a/films/large
echo one > a/top; echo two > "b/$(printf 'caf\xe9\n')/$(printf '\x01-%0253d' 0)"; : > b/films/nothing
truncate -s 40M a/sparse; echo middle | dd of=a/sparse bs=1 seek=20000000 conv=notrunc status=none
ln a/films/large a/locked/large; ln a/top b/top-too
ln -s ../nowhere a/films/link; mkfifo b/fifo; ln b/fifo b/films/fifo; mknod b/null c 1 3
echo both > a/films/twin; echo both > b/films/twin
echo setuid > b/program; chown 12:34 b/program a/films b/fifo; chmod 6755 b/program; chown -h 56:78 a/films/link
setfattr -n user.note -v 0x00ff a/top a/films; setfattr -n user.empty a/sparse; setfattr -h -n trusted.t -v 1 a/films/link
setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 b/program
setfacl -m u:99:r a/top b/fifo; setfacl -d -m u:98:rwx a/films; chmod 2550 a/locked
n=0; find b a -depth -print0 | while IFS= read -rd '' f; do touch -h -d "@$((1000000000 + n++)).123456789" "$f"; done
rsync -aHAXS --modify-window=-1 --exclude lost+found a/ b/ want/
for dir in . films; do touch -r a/$dir want/$dir; done
`

func TestImportKeepsAllThatAFileHas(t *testing.T) {
	t.Parallel()
	r := newRig(t, 6).mount()
	r.script(everyKindOfFile)
	a, b, want := filepath.Join(r.dir, "a"), filepath.Join(r.dir, "b"), filepath.Join(r.dir, "want")
	arrived := watchArrivals(t, r.mnt)
	dry := r.importing("--dry-run", a, b, r.path("new"))
	if _, err := os.Stat(r.path("new")); err == nil || dry.status != 0 || !dry.Fits || dry.ExactThrough != 3 {
		t.Fatalf("the dry run says %+v (%v)", dry, err)
	}
	if got := r.importing(a, b, r.mnt); got.status != 0 || got.Files != dry.Files || got.Bytes != dry.Bytes || got.Present != 1 {
		t.Fatalf("the import says %+v, and the dry run said %+v", got, dry)
	}
	wantSameTree(t, want, r.mnt)
	if names := arrived(); !slices.Contains(names, "sparse") || !slices.Contains(names, "films") || !slices.Contains(names, "top-too") {
		t.Errorf("inotify has seen %q", names)
	}
	if blocks := r.script("stat -c %b mnt/sparse"); blocks != "8\n" {
		t.Errorf("a sparse file takes %s blocks", blocks)
	}
	// What is there already is read back too, and then removed.
	if got := r.importing("--move", a, b, r.mnt); got.status != 0 || got.Files != 0 || got.Removed != dry.Files+1 {
		t.Fatalf("the move says %+v", got)
	} else if left := r.script("find a b -mindepth 1"); left != "b/lost+found\n" {
		t.Errorf("the move has left %s", left)
	}
	r.kill()
	r.forget()
	r.mount()
	wantSameTree(t, want, r.mnt)
}

func TestImportLeavesWhatItCannotMove(t *testing.T) {
	t.Parallel()
	r := newRig(t, 6).mount()
	r.script(`mkdir -p a/kind/below a/closed b mnt/in; echo 1 > a/kind/below/f; echo 1 > b/kind
		odd=$(printf 'odd\xff'); echo 1 > a/$odd; echo 2 > b/$odd; echo old > mnt/in/taken; echo new > a/taken
		touch -r a/$odd b/$odd a/taken mnt/in/taken
		echo same > a/mode; echo same > b/mode; chmod 600 b/mode; ln -s /etc mnt/in/closed
		echo secret > a/unreadable; chmod 0 a/unreadable; echo fine > a/fine; echo growing > a/download`)
	writer, err := os.OpenFile(filepath.Join(r.dir, "a/download"), os.O_WRONLY, 0)
	must(t, err)
	const contents = "find a b mnt -type f ! -name fine -print0 | sort -z | xargs -0 grep -a ''"
	before := r.script(contents)
	want := []string{
		"changed a/download", "clash a/closed", "clash a/kind", "clash a/mode", "clash a/odd\xff", "clash a/taken",
		"clash b/kind", "clash b/mode", "clash b/odd\xff", "failed a/unreadable",
	}
	for _, flag := range []string{"--dry-run", "--dry-run=false"} {
		got := parseImport(t, try(t, "setpriv", "--bounding-set", "-dac_override,-dac_read_search",
			binary, "import", "--json", "--move", flag, filepath.Join(r.dir, "a"), filepath.Join(r.dir, "b"), r.path("in")))
		if !slices.Equal(r.listed(got), want) || got.status != 1 || got.Files != 1 {
			t.Fatalf("with %s: %+v", flag, got)
		}
	}
	must(t, writer.Close())
	if after := r.script(contents); after != before || r.script("find . -name fine") != "./mnt/in/fine\n" {
		t.Errorf("the files were\n%s\nand are\n%s", before, after)
	}
}

func TestImportKeepsASourceThatChangesMeanwhile(t *testing.T) {
	t.Parallel()
	const files = 300
	r := newRig(t, 6).mount()
	source := filepath.Join(r.dir, "a")
	r.script(fmt.Sprintf("mkdir a; for i in $(seq %d); do echo old > a/$i; done", files))
	cmd := exec.CommandContext(t.Context(), binary, "import", "--move", source, r.mnt)
	must(t, cmd.Start())
	eventually(t, "a file has been copied", func() bool { return r.script("ls mnt") != "" })
	// Whether a change comes before a file's copy, after it or too late, one that succeeds must not be lost.
	var changed []string
	for i := 1; i <= files; i++ {
		name := fmt.Sprint(i)
		f, err := os.OpenFile(filepath.Join(source, name), os.O_WRONLY, 0)
		if errors.Is(err, os.ErrNotExist) {
			continue
		}
		must(t, err)
		var st unix.Stat_t
		must(t, unix.Fstat(int(f.Fd()), &st))
		if st.Nlink > 0 {
			changed = append(changed, name)
		}
		_, err = f.WriteString("new\n")
		keepTimes := unix.UtimesNano(fmt.Sprint("/proc/self/fd/", f.Fd()), []unix.Timespec{st.Atim, st.Mtim})
		must(t, errors.Join(err, keepTimes, f.Close()))
	}
	_ = cmd.Wait() // it succeeds only if no change came in between
	run(t, binary, "import", "--move", source, r.mnt)
	for _, name := range changed {
		r.wantExact(name, []byte("new\n"))
	}
}

func TestImportNeverEntersThePool(t *testing.T) {
	t.Parallel()
	r := newRig(t, 6)
	for i := range r.disks {
		r.disks[i] = filepath.Join(r.disks[i], ".pool")
	}
	r.mount()
	r.write("old/file", noise(1, 500_000))
	r.settle()
	r.script(`echo mine > d1/mine; mkdir d1/shards d1/itself d1/index union; ln -s $PWD/d2/.pool d1/link; ln -s d2/.pool/shards alias
		mount --bind d2/.pool/shards d1/shards; mount --bind mnt/old d1/itself; mount --bind state/*/ d1/index
		mkdir d3/visible; echo x > d3/visible/x; mergerfs $PWD/d3:$PWD/d4 union`)
	for _, c := range []struct{ says, sources string }{
		{"part of the pool", "d1/.pool"}, {"part of the pool", "alias"}, {"part of the pool", "d1/shards"}, {"part of the pool", "mnt/old"},
		{"part of the pool", "d1/itself"}, {"part of the pool", "union/.pool/shards"}, {"nothing but", "d2"}, {"nothing but", "d1 d2"},
		{"overlaps", "d1 d1/"}, {"its branches", "union"}, {"no such file", "absent"}, {"not a directory", "d1/mine"},
	} {
		out := try(t, "bash", "-c", fmt.Sprintf("cd %s; %s import --move %s mnt/new", r.dir, binary, c.sources))
		if _, err := os.Stat(r.path("new")); err == nil || out.status != 1 || !strings.Contains(out.stderr, c.says) {
			t.Errorf("%s: %+v", c.sources, out)
		}
	}
	if out := try(t, binary, "import", r.dir+"/d1", r.dir+"/d2"); out.status != 1 || !strings.Contains(out.stderr, "not in a mounted pool") {
		t.Errorf("outside a pool: %+v", out)
	}
	for range 2 { // an emptied source is no mistake
		r.script(binary + " import --move d1 mnt/new; " + binary + " import union mnt/new")
	}
	if got := r.script("cd mnt/new; find . | sort | xargs; umount ../../d1/itself"); got != ". ./link ./mine ./visible ./visible/x\n" {
		t.Errorf("imported: %s", got)
	}
	run(t, binary, "scrub", r.mnt)
	r.wantExact("old/file", noise(1, 500_000))
}
