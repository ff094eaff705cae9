package tests

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/admin/config"
	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/mounts"
)

// configure writes the rig's configuration, with further lines after its first four.
func (r *rig) configure(lines ...string) (path string) {
	r.t.Helper()
	path = filepath.Join(r.dir, "pool.toml")
	text := fmt.Sprintf("%s\nmountpoint = %s\nstate-dir = %s\nsketch = \"off\"\n%s\n",
		config.DisksLine(r.disks), config.Quote(r.mnt), config.Quote(r.state), strings.Join(lines, "\n"))
	must(r.t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// awkward gives the rig's directories spaces, commas, colons, quotes and accents.
func (r *rig) awkward() *rig {
	for i := range r.disks {
		r.disks[i] += ` disque, n°: "é"`
	}
	r.mnt += " vidéos, a:b"
	r.state += " état, a:b"
	must(r.t, os.Mkdir(r.mnt, 0o755))
	return r
}

func wantFailure(t *testing.T, out outcome, status int, says ...string) {
	t.Helper()
	for _, part := range says {
		if out.status != status || !strings.Contains(out.stderr, part) {
			t.Fatalf("want exit status %d and %q, got %d and: %s", status, part, out.status, out.stderr)
		}
	}
}

func (r *rig) wantNoPool() {
	r.t.Helper()
	for _, disk := range r.disks {
		if entries, _ := os.ReadDir(disk); len(entries) > 0 { // an absent disk is as good as an empty one
			r.t.Fatalf("%s was written to", disk)
		}
	}
}

func TestInitWritesAConfigurationThatMounts(t *testing.T) {
	r := newRig(t, 3).awkward()
	path := filepath.Join(r.dir, "etc", "media.toml")
	args := append([]string{"init", "--state-dir", r.state, "--config", path, "--mountpoint", r.mnt}, r.disks...)
	run(t, binary, args...)
	wantFailure(t, try(t, binary, args...), 1, "exists")
	run(t, binary, "mount", "-d", "--sketch", "off", "--config", path)
	r.write("a", noise(1, 100_000))
	if s := r.status(); s.State != control.Healthy || s.Config != path || s.Disks[2].Path != r.disks[2] {
		t.Fatalf("%+v", s)
	}
	if text := run(t, binary, "status", r.mnt); !strings.HasPrefix(text, "The pool is healthy and every file is exact; 1 more disk may fail.\n") {
		t.Fatal(text)
	}
	r.remount()
	r.wantExact("a", noise(1, 100_000))
}

func TestConfigurationNeverCreatesAPoolAndLosesToFlags(t *testing.T) {
	r := newRig(t, 4)
	path := r.configure("parity = 1", "read_only = true", `repair-delay = "2 days"`)
	wantFailure(t, try(t, binary, "mount", "-d", "--read-only=false", "--config", path), 1, "apprfs init")
	r.wantNoPool()
	run(t, binary, "init", "--config", path)
	for flag, readOnly := range map[string]bool{"-d": true, "--read-only=false": false} {
		run(t, binary, "mount", "-d", flag, "--config", path)
		if s := r.status(); s.Parity != 1 || (s.ReadOnly != "") != readOnly {
			t.Fatalf("with %s: %+v", flag, s)
		}
		r.umount()
	}
}

func TestBadConfigurationNamesItsLine(t *testing.T) {
	r := newRig(t, 2)
	for line, says := range map[string]string{
		`repair_dealy = "1h"`:       `did you mean "repair-delay"`,
		`repair-delay = 10`:         "with its unit",
		`memory = 512M`:             "quotes",
		`memory = "1,5G"`:           "such as 512M",
		`damaged = "hide"`:          "conceal",
		`code = "raid"`:             "raid",
		`low-space = 5`:             "percentage",
		`alert-command = "/a b -c"`: "without arguments",
		`alert-webhook = "host/x"`:  "https://",
	} {
		wantFailure(t, try(t, binary, "mount", "--config", r.configure(line)), 1, "pool.toml, line 5: ", says)
	}
}

func TestDiskChangeSaysWhatToEdit(t *testing.T) {
	r := newRig(t, 3)
	path := r.configure()
	run(t, binary, "init", "--config", path)
	run(t, binary, "mount", "-d", "--config", path)
	r.disks = append(r.disks, filepath.Join(r.dir, "new, disk"))
	advice := "edit " + path + " so that it says: " + config.DisksLine(r.disks)
	advised := func() bool { return strings.Contains(strings.Join(r.status().Warnings, "\n"), advice) }
	if out := run(t, binary, "disk", "add", r.mnt, r.disks[3]); !strings.Contains(out, advice) || !advised() {
		t.Fatalf("no advice in %q or %q", out, r.status().Warnings)
	}
	if r.configure(); advised() {
		t.Fatal("the advice outlives the edit")
	}
	r.umount()
	run(t, binary, "mount", "-d", "--config", path)
	if s := r.status(); s.State != control.Healthy || len(s.Disks) != 4 {
		t.Fatalf("%+v", s)
	}
}

func TestLogIsQuietAndCanBeJSON(t *testing.T) {
	r := newRig(t, 3)
	for _, disk := range r.disks {
		r.tmpfs(disk, 256<<20)
	}
	out := r.tryMount("--log-format", "json")
	r.write("a", noise(1, 1<<20))
	r.settle()
	if r.umount(); out.status != 0 || out.stderr+r.log() != "" {
		t.Fatalf("a healthy pool logged: %s%s", out.stderr, r.log())
	}
	r.disks[2] += "-gone"
	lines := r.tryMount("--log-format", "json").stderr + r.tryMount("--log-format", "json").stderr
	for line := range strings.Lines(lines) {
		var entry struct{ Level, Msg, Time string }
		if err := json.Unmarshal([]byte(line), &entry); err != nil || entry.Msg == "" {
			t.Fatalf("%q: %v", line, err)
		}
	}
	if !strings.Contains(lines, "a disk is missing") || !strings.Contains(lines, "already mounted") {
		t.Fatal(lines)
	}
}

// exchange sends a request as it is, and returns all that comes back until the other end hangs up.
func exchange(t *testing.T, network, address, request string) string {
	t.Helper()
	conn, err := net.Dial(network, address)
	must(t, err)
	defer conn.Close() //nolint:errcheck // the other end has closed it
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	_, _ = io.WriteString(conn, request) // the daemon may hang up before the end
	answer, err := io.ReadAll(conn)
	if os.IsTimeout(err) {
		t.Fatal("the daemon kept the connection")
	}
	return string(answer)
}

func TestRequestsAreBoundedInSizeAndTime(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2).mount("--http", "0")
	m, err := mounts.At(r.mnt)
	must(t, err)
	socket, port := "@"+m.Source, strings.Trim(strings.TrimPrefix(r.status().Page, "http:"), "/")
	const post, get = "POST /status HTTP/1.1\r\nHost: localhost\r\n", "GET / HTTP/1.1\r\nHost: localhost\r\n"
	big := strings.Repeat(" ", 100_000)
	cases := map[string]struct{ network, address, request, answer string }{
		"socket, stalled header": {"unix", socket, post, ""},
		"socket, stalled body":   {"unix", socket, post + "Content-Length: 2\r\n\r\n{", "HTTP/1.1 400"},
		"socket, large body":     {"unix", socket, post + "Content-Length: 100002\r\n\r\n{}" + big, "HTTP/1.1 400"},
		"port, stalled header":   {"tcp", port, get, ""},
		"port, large header":     {"tcp", port, get + "X: a" + big[:30_000] + "a\r\n\r\n", "HTTP/1.1 431"},
		"port, body":             {"tcp", port, get + "Content-Length: 1000000000\r\n\r\n", "HTTP/1.1 413"},
	}
	var all sync.WaitGroup
	for name, c := range cases {
		all.Go(func() {
			t.Run(name, func(t *testing.T) {
				if got := exchange(t, c.network, c.address, c.request); !strings.HasPrefix(got, c.answer) || strings.Contains(got, "200 OK") {
					t.Fatalf("want %q, got %.200q", c.answer, got)
				}
			})
		})
	}
	all.Wait()
	r.wantState(control.Healthy)
}
