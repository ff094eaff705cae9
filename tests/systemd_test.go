package tests

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/mounts"
)

const unitFile = "../hack/package/apprfs@.service"

// unit plays systemd: it runs the unit's command with the unit's capabilities, and listens on NOTIFY_SOCKET.
type unit struct {
	t   *testing.T
	cmd *exec.Cmd

	mu    sync.Mutex
	heard []string
	// next is the first notification that await has not yet passed.
	next int
}

func unitSetting(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(unitFile)
	must(t, err)
	found := regexp.MustCompile(`(?m)^` + name + `=(.*)$`).FindSubmatch(text)
	if found == nil {
		return ""
	}
	return string(found[1])
}

func startUnit(t *testing.T, configPath string) *unit {
	t.Helper()
	address := filepath.Join(t.TempDir(), "notify")
	socket, err := net.ListenPacket("unixgram", address)
	must(t, err)
	caps := strings.ReplaceAll(strings.ToLower(" "+unitSetting(t, "CapabilityBoundingSet")), " cap_", ",+")
	command := strings.NewReplacer("@BINDIR@/apprfs", binary, "/etc/apprfs/%i.toml", configPath).Replace(unitSetting(t, "ExecStart"))
	cmd := exec.Command("setpriv", append([]string{"--no-new-privs", "--bounding-set=-all" + caps}, strings.Fields(command)...)...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "NOTIFY_SOCKET="+address, "WATCHDOG_USEC=600000"), t.Output()
	must(t, cmd.Start())
	t.Cleanup(func() {
		must(t, socket.Close())
		if cmd.ProcessState == nil {
			must(t, cmd.Process.Signal(syscall.SIGTERM))
			_ = cmd.Wait() // a test that cares has waited itself
		}
	})
	u := &unit{t: t, cmd: cmd}
	go u.listen(socket)
	return u
}

// listen reads all the time, as systemd does. The socket holds as few as ten notifications, and then its sender hangs.
func (u *unit) listen(socket net.PacketConn) {
	for buf := make([]byte, 4096); ; {
		n, _, err := socket.ReadFrom(buf)
		if err != nil {
			return // the test has ended
		}
		u.mu.Lock()
		u.heard = append(u.heard, string(buf[:n]))
		u.mu.Unlock()
	}
}

// find returns the index of the first notification with this start, from an index on, or -1.
func (u *unit) find(start string, from int) int {
	u.mu.Lock()
	defer u.mu.Unlock()
	for i := from; i < len(u.heard); i++ {
		if strings.HasPrefix(u.heard[i], start) {
			return i
		}
	}
	return -1
}

// await passes on to the next notification with this start.
func (u *unit) await(start string) {
	u.t.Helper()
	eventually(u.t, "systemd hears "+start, func() bool { return u.find(start, u.next) >= 0 })
	u.next = u.find(start, u.next) + 1
}

// awaitAtAnyTime also counts what has been passed.
func (u *unit) awaitAtAnyTime(start string) {
	u.t.Helper()
	eventually(u.t, "systemd hears "+start, func() bool { return u.find(start, 0) >= 0 })
}

func TestUnitLifeCycle(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3)
	path := r.configure("daemon = true")
	run(t, binary, "init", "--config", path)
	u := startUnit(t, path)
	u.await("READY=1")
	r.write("a", noise(1, 300_000))
	r.wantState(control.Healthy)
	u.awaitAtAnyTime("STATUS=The pool is healthy")
	u.await("WATCHDOG=1")
	u.await("WATCHDOG=1")
	r.settle()

	r.kill()
	r.forget()
	u = startUnit(t, path)
	u.await("STATUS=Rebuilding the index")
	u.await("EXTEND_TIMEOUT_USEC=")
	u.await("READY=1")
	r.wantExact("a", noise(1, 300_000))

	r.write("unsynced", noise(2, 1000))
	must(t, u.cmd.Process.Signal(syscall.SIGTERM))
	u.await("STOPPING=1")
	must(t, u.cmd.Wait())
	if _, err := mounts.At(r.mnt); err == nil {
		t.Fatal("a mount is left")
	}
	r.mount().wantExact("unsynced", noise(2, 1000))
}

func TestUnitWaitsForLateDisksButNotForDeadOnes(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3)
	run(t, binary, "init", "--config", r.configure())
	putBack := r.pull(1)
	u := startUnit(t, r.configure(`disk-wait = "1 hour"`))
	u.await("STATUS=Waiting for " + r.disks[1])
	if _, err := mounts.At(r.mnt); err == nil || u.find("READY", 0) >= 0 {
		t.Fatal("it did not wait")
	}
	putBack()
	u.await("READY=1")
	r.wantState(control.Healthy)
	r.umount()

	r.destroy(1)
	u = startUnit(t, r.configure(`disk-wait = "300ms"`))
	u.await("READY=1")
	u.awaitAtAnyTime("STATUS=Every file is exact, but the pool is degraded")
	r.write("a", noise(1, 1000))
}

func TestUnitNeverCreatesAPool(t *testing.T) {
	r := newRig(t, 2)
	if u := startUnit(t, r.configure(`disk-wait = 0`)); u.cmd.Wait() == nil {
		t.Fatal("it started")
	}
	r.wantNoPool()
}

// Each of these puts a service in a mount or network namespace of its own, by systemd.exec(5).
func TestUnitHasNoSettingThatHidesTheMount(t *testing.T) {
	const hiding = `(Private\w+|Protect(System|Home|Kernel\w+|ControlGroups|Proc|Hostname)|\w+Paths|ProcSubset|Mount\w+|` +
		`Root\w+|TemporaryFileSystem|DynamicUser|LogNamespace|\w+NamespacePath|Extension\w+)`
	if found := unitSetting(t, hiding); found != "" {
		t.Fatalf("the unit sets %s", found)
	}
}
