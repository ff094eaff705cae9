package tests

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/mounts"
)

const unitFile = "../hack/package/apprfs@.service"

// unit plays systemd: it runs the unit's command with the unit's capabilities, and listens on NOTIFY_SOCKET.
type unit struct {
	t      *testing.T
	cmd    *exec.Cmd
	socket net.PacketConn
	heard  string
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
	return &unit{t: t, cmd: cmd, socket: socket}
}

// await reads up to the next notification with this start.
func (u *unit) await(start string) {
	u.t.Helper()
	must(u.t, u.socket.SetReadDeadline(time.Now().Add(patience)))
	for buf := make([]byte, 4096); ; {
		n, _, err := u.socket.ReadFrom(buf)
		if err != nil {
			u.t.Fatalf("no %q: %v; heard:\n%s", start, err, u.heard)
		}
		if u.heard += string(buf[:n]) + "\n"; strings.HasPrefix(string(buf[:n]), start) {
			return
		}
	}
}

// awaitAtAnyTime also counts what has been heard before.
func (u *unit) awaitAtAnyTime(start string) {
	u.t.Helper()
	if !strings.Contains(u.heard, start) {
		u.await(start)
	}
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
	if _, err := mounts.At(r.mnt); err == nil || strings.Contains(u.heard, "READY") {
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
