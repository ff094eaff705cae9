// Package tests holds black-box tests of the built binary on real mounts. They need root and FUSE.
package tests

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/mounts"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
)

// patience bounds every wait. It is generous because it only matters when something is wrong.
const patience = 4 * time.Minute

// binary is the apprfs under test. Any user may run it.
var binary string

// TestMain builds the binary, unless $APPRFS_TEST_BINARY names one.
func TestMain(m *testing.M) {
	if binary = os.Getenv("APPRFS_TEST_BINARY"); binary != "" {
		os.Exit(m.Run())
	}
	dir, err := os.MkdirTemp("", "apprfs-bin-")
	if err == nil {
		err = os.Chmod(dir, 0o755)
	}
	if err == nil {
		binary = filepath.Join(dir, "apprfs")
		build := exec.Command("go", "build", "-o", binary, "../cmd/apprfs")
		build.Env, build.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
		err = build.Run()
	}
	status := 1
	if err == nil {
		status = m.Run()
	}
	if err = errors.Join(err, os.RemoveAll(dir)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		status = 1
	}
	os.Exit(status)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// outcome is how a command ended.
type outcome struct {
	stdout, stderr string
	status         int
}

// try runs a command, whatever its exit status.
func try(t testing.TB, name string, args ...string) outcome {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &stdout, &stderr, 10*time.Second
	if err := cmd.Run(); ctx.Err() != nil || err != nil && !errors.As(err, new(*exec.ExitError)) {
		t.Fatalf("%s %q: %v\n%s", name, args, errors.Join(err, ctx.Err()), &stderr)
	}
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// run runs a command that must succeed, and returns its standard output.
func run(t testing.TB, name string, args ...string) string {
	t.Helper()
	out := try(t, name, args...)
	if out.status != 0 {
		t.Fatalf("%s %q: exit status %d\n%s%s", name, args, out.status, out.stdout, out.stderr)
	}
	return out.stdout
}

// eventually polls until ok.
func eventually(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !ok(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// noise returns n bytes that depend only on the seed.
func noise(seed uint64, n int) []byte {
	b := make([]byte, n)
	_, _ = noiseStream(seed).Read(b) // it cannot fail
	return b
}

// noiseStream is noise without end.
func noiseStream(seed uint64) io.Reader {
	var key [32]byte
	copy(key[:], fmt.Sprint(seed))
	return rand.NewChaCha8(key)
}

// rig is the directories of one pool: disks d1, d2..., a mount point and a state directory, all under dir.
type rig struct {
	t          testing.TB
	dir        string
	disks      []string
	mnt, state string
}

// newRig makes a rig in memory. The pool is created by its first mount.
func newRig(t testing.TB, disks int) *rig { return newRigIn(t, "/dev/shm", disks) }

// newRigIn makes a rig under base; "" is the temporary directory. Whatever is mounted below it is taken down
// when the test ends.
func newRigIn(t testing.TB, base string, disks int) *rig {
	t.Helper()
	dir, err := os.MkdirTemp(base, "apprfs-test-") //nolint:usetesting // other users must reach it, and it may have to be in memory
	must(t, err)
	must(t, os.Chmod(dir, 0o755))
	r := &rig{t: t, dir: dir, mnt: filepath.Join(dir, "mnt"), state: filepath.Join(dir, "state")}
	must(t, os.Mkdir(r.mnt, 0o755))
	for i := range disks {
		r.disks = append(r.disks, filepath.Join(dir, fmt.Sprintf("d%d", i+1)))
	}
	t.Cleanup(r.clean)
	return r
}

func (r *rig) clean() {
	all, err := mounts.All()
	for _, m := range all {
		if strings.HasPrefix(m.Dir, r.dir+"/") && try(r.t, binary, "umount", m.Dir).status != 0 {
			r.t.Errorf("%s would not unmount", m.Dir)
			killDaemon(r.t, m.Dir)
		}
	}
	if r.t.Failed() {
		r.t.Logf("daemon's log:\n%s", r.log())
	}
	table, unread := os.ReadFile("/proc/self/mounts")
	for _, line := range slices.Backward(strings.Split(string(table), "\n")) {
		if fields := strings.Fields(line); len(fields) > 1 && strings.HasPrefix(fields[1], r.dir+"/") {
			err = errors.Join(err, unix.Unmount(strings.ReplaceAll(fields[1], `\040`, " "), unix.MNT_DETACH))
		}
	}
	must(r.t, errors.Join(err, unread, os.RemoveAll(r.dir)))
}

// log returns what background daemons have logged.
func (r *rig) log() (all string) {
	logs, _ := filepath.Glob(filepath.Join(r.state, "*", "apprfs.log")) // the pattern is valid
	for _, path := range logs {
		b, _ := os.ReadFile(path) // it only explains a failure
		all += string(b)
	}
	return all
}

// mountArgs is the command line of a foreground mount. Sketches and restoring are off unless flags say otherwise.
func (r *rig) mountArgs(flags ...string) []string {
	return slices.Concat([]string{"mount", "--state-dir", r.state, "--sketch", "off", "--restore-cache", "0"}, flags, r.disks, []string{r.mnt})
}

// tryMount mounts in the background, or fails to.
func (r *rig) tryMount(flags ...string) outcome {
	r.t.Helper()
	return try(r.t, binary, r.mountArgs(append(slices.Clone(flags), "-d")...)...)
}

func (r *rig) mount(flags ...string) *rig {
	r.t.Helper()
	if out := r.tryMount(flags...); out.status != 0 {
		r.t.Fatalf("mount: exit status %d\n%s", out.status, out.stderr)
	}
	return r
}

func (r *rig) umount() { r.t.Helper(); run(r.t, binary, "umount", r.mnt) }
func (r *rig) settle() { r.t.Helper(); run(r.t, binary, "settle", r.mnt) }

func (r *rig) remount(flags ...string) {
	r.t.Helper()
	r.umount()
	r.mount(flags...)
}

// forget deletes the state directory.
func (r *rig) forget() { r.t.Helper(); must(r.t, os.RemoveAll(r.state)) }

// pid returns the daemon's process id.
func (r *rig) pid() int { r.t.Helper(); return daemonPID(r.t, r.mnt) }

func daemonPID(t testing.TB, mountPoint string) int {
	t.Helper()
	m, err := mounts.At(mountPoint)
	must(t, err)
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	defer unix.Close(fd) //nolint:errcheck // nothing was written
	must(t, unix.Connect(fd, &unix.SockaddrUnix{Name: "@" + m.Source}))
	cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	must(t, err)
	return int(cred.Pid)
}

// kill ends the daemon with SIGKILL, and leaves its mount dead.
func (r *rig) kill() { r.t.Helper(); killDaemon(r.t, r.mnt) }

func killDaemon(t testing.TB, mountPoint string) {
	t.Helper()
	signalAndWait(t, daemonPID(t, mountPoint), syscall.SIGKILL)
}

// signalAndWait returns once the process has gone. Signal 0 only waits.
func signalAndWait(t testing.TB, pid int, signal syscall.Signal) {
	t.Helper()
	fd, err := unix.PidfdOpen(pid, 0)
	if errors.Is(err, unix.ESRCH) {
		return
	}
	must(t, err)
	defer unix.Close(fd) //nolint:errcheck // nothing was written
	if signal != 0 {
		must(t, unix.PidfdSendSignal(fd, signal, nil, 0))
	}
	eventually(t, "the process has gone", func() bool {
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 100) // a signal counts as not yet
		return ready > 0
	})
}

// pull moves disks away, by their index from 0, and returns a function that puts them back in place of whatever
// is there then.
func (r *rig) pull(disks ...int) (putBack func()) {
	r.t.Helper()
	for _, i := range disks {
		must(r.t, os.Rename(r.disks[i], r.disks[i]+".away"))
	}
	return func() {
		r.t.Helper()
		for _, i := range disks {
			must(r.t, os.RemoveAll(r.disks[i]))
			must(r.t, os.Rename(r.disks[i]+".away", r.disks[i]))
		}
	}
}

// destroy deletes disks for good.
func (r *rig) destroy(disks ...int) {
	r.t.Helper()
	for _, i := range disks {
		must(r.t, os.RemoveAll(r.disks[i]))
	}
}

// tmpfs gives a directory under the rig a filesystem of its own.
func (r *rig) tmpfs(dir string, size int64) {
	r.t.Helper()
	must(r.t, os.MkdirAll(dir, 0o755))
	must(r.t, unix.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprintf("size=%d,mode=755", size)))
}

// path returns where a file of the pool is.
func (r *rig) path(name ...string) string { return filepath.Join(append([]string{r.mnt}, name...)...) }

// write makes a file and its directories.
func (r *rig) write(name string, data []byte) {
	r.t.Helper()
	must(r.t, os.MkdirAll(filepath.Dir(r.path(name)), 0o755))
	must(r.t, os.WriteFile(r.path(name), data, 0o644))
}

func (r *rig) read(name string) []byte {
	r.t.Helper()
	data, err := os.ReadFile(r.path(name))
	must(r.t, err)
	return data
}

// wantExact fails unless the file holds just these bytes.
func (r *rig) wantExact(name string, want []byte) {
	r.t.Helper()
	if got := r.read(name); !bytes.Equal(got, want) {
		r.t.Fatalf("%s is not exact: it has %d bytes, and %d were written", name, len(got), len(want))
	}
}

// status waits until the counts of files are up to date, as on a busy machine they may not be at once.
func (r *rig) status() (s control.Status) {
	r.t.Helper()
	eventually(r.t, "the files are counted", func() bool {
		s = r.statusNow()
		return !s.Files.Counting
	})
	return s
}

// statusNow also checks that the exit status goes with the state.
func (r *rig) statusNow() (s control.Status) {
	r.t.Helper()
	out := try(r.t, binary, "status", "--json", r.mnt)
	if err := json.Unmarshal([]byte(out.stdout), &s); err != nil {
		r.t.Fatalf("status: %v\n%s%s", err, out.stdout, out.stderr)
	}
	if want, known := map[control.PoolState]int{"healthy": 0, "degraded": 3, "damaged": 4}[s.State]; !known || out.status != want {
		r.t.Fatalf("status is %q with exit status %d", s.State, out.status)
	}
	return s
}

func (r *rig) wantState(want control.PoolState) {
	r.t.Helper()
	if got := r.status(); got.State != want {
		r.t.Fatalf("the pool is not %s: %+v", want, got)
	}
}

func (r *rig) info(name string) (info fileinfo.Info) {
	r.t.Helper()
	must(r.t, json.Unmarshal([]byte(run(r.t, binary, "info", "--json", r.path(name))), &info))
	return info
}

// du returns the bytes that the disks' files and directories take, as du counts them.
func (r *rig) du() (total int64) {
	r.t.Helper()
	for _, disk := range r.disks {
		must(r.t, filepath.WalkDir(disk, func(path string, _ fs.DirEntry, err error) error {
			var st unix.Stat_t
			if err == nil {
				err = unix.Lstat(path, &st)
			}
			if total += st.Blocks * 512; errors.Is(err, fs.ErrNotExist) {
				return nil // the disk is away, or the daemon has just deleted the file
			}
			return err
		}))
	}
	return total
}

// shards lists the shard files of a disk.
func (r *rig) shards(disk int) []string {
	r.t.Helper()
	found, err := filepath.Glob(filepath.Join(r.disks[disk], "shards", "*", "*"))
	must(r.t, err)
	return found
}

// flipBit damages a file in place.
func flipBit(t testing.TB, path string, off int64) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	b := make([]byte, 1)
	_, err = f.ReadAt(b, off)
	must(t, err)
	b[0] ^= 0x10
	_, err = f.WriteAt(b, off)
	must(t, errors.Join(err, f.Close()))
}

// combinations returns every way to choose k of the numbers below n.
func combinations(n, k int) (all [][]int) {
	if k == 0 {
		return [][]int{{}}
	}
	for last := k - 1; last < n; last++ {
		for _, rest := range combinations(last, k-1) {
			all = append(all, append(rest, last))
		}
	}
	return all
}
