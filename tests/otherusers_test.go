package tests

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestAUserCannotWeakenAnothersFiles(t *testing.T) {
	r := newRig(t, 6).mount()
	bash(t, r.mnt, `
as() { setpriv --reuid "$1" --regid "$1" --clear-groups "${@:2}"; }
expect() {
	"$apprfs" settle .
	test "$("$apprfs" info "$1/own" "$1/private/doc" | grep -o 'parity .' | xargs)" = "parity $2 parity $3"
}
apprfs=$1
install -d -o 1001 -m 1777 top top/shared scratch
as 1001 sh -c 'head -c 200k /dev/urandom >top/shared/own'
as 1002 sh -c 'mkdir -m 700 top/shared/private; head -c 200k /dev/urandom >top/shared/private/doc'
"$apprfs" policy set top parity=4
"$apprfs" policy set scratch parity=1
as 1001 mv top/shared scratch/
expect scratch/shared 1 4
as 1001 setfattr -n user.apprfs.policy -v parity=0 scratch/shared
expect scratch/shared 0 4
test "$(getfattr -m - scratch/shared | grep -v '^#' | xargs)" = user.apprfs.policy
if setfattr -x trusted.apprfs.origin scratch/shared; then exit 1; fi
as 1001 "$apprfs" policy clear scratch/shared
expect scratch/shared 1 4
"$apprfs" policy clear scratch/shared
expect scratch/shared 1 1
`, binary)
}

func TestRepeatsDoNotGrowTheLog(t *testing.T) {
	r := newRig(t, 2).mount()
	r.write("lost", noise(1, 1<<20))
	r.settle()
	r.umount()
	for disk := range r.disks {
		for _, shard := range r.shards(disk) {
			must(t, os.Remove(shard))
		}
	}
	r.mount()
	for i := range 300 {
		wantErrno(t, unix.Setxattr(r.mnt, "user.apprfs.policy", fmt.Append(nil, "parity=", 100+i), 0), unix.EINVAL)
		must(t, unix.Setxattr(r.mnt, "user.apprfs.policy", fmt.Append(nil, "parity=", i%2), 0))
		_, err := os.ReadFile(r.path("lost"))
		wantErrno(t, err, unix.EIO)
	}
	if log := r.log(); strings.Count(log, "\n") > 150 || !strings.Contains(log, "refused") {
		t.Errorf("the log has %d lines", strings.Count(log, "\n"))
	}
}

func TestNamesStayTextInErrorsAndJSON(t *testing.T) {
	const odd = "caf\xe9\x1b[2J\u009b\n\u202e"
	r := newRig(t, 2)
	r.disks[0] += odd
	r.mount().write(odd, []byte("text"))
	wantText := func(args ...string) string {
		t.Helper()
		out := try(t, binary, args...)
		all := out.stdout + out.stderr
		for _, raw := range []string{"\xe9", "\x1b", "\u009b", "\n\\u202e", "\u202e"} {
			if strings.Contains(all, raw) {
				t.Errorf("%q printed %q", args, all)
			}
		}
		return out.stdout
	}
	gone := filepath.Join(r.dir, "gone"+odd)
	for _, args := range [][]string{
		{"status", gone}, {"info", gone}, {"umount", gone}, {"policy", "get", gone}, {"extract", gone, gone + "2"},
		{"mount", "--config", gone}, {"status", "--" + odd}, {"disk", "remove", r.mnt, gone}, {"disk", "add", r.mnt, r.path(odd)},
		{"restore", r.path(odd)}, {"status", r.mnt}, {"info", r.path(odd)},
	} {
		wantText(args...)
	}
	type named struct {
		Bytes []byte `json:"path_bytes"`
	}
	for _, command := range [][]string{{"info"}, {"policy", "get"}} {
		var file named
		must(t, json.Unmarshal([]byte(wantText(append(command, "--json", r.path(odd))...)), &file))
		wantSameBytes(t, "the path", file.Bytes, []byte(r.path(odd)))
	}
	var status struct{ Disks []named }
	must(t, json.Unmarshal([]byte(wantText("status", "--json", r.mnt)), &status))
	wantSameBytes(t, "the disks' exact paths", append(status.Disks[0].Bytes, status.Disks[1].Bytes...), []byte(r.disks[0]))
}
