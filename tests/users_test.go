package tests

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/admin/mounts"
)

// privateFuse returns what runs a script in the rig's directory and in a mount namespace of its own, where
// /dev/fuse is open to everyone, as it is on a desktop, and /etc/fuse.conf is the rig's fuse.conf.
func privateFuse(r *rig) func(script string) outcome {
	holder := exec.Command("unshare", "--mount", "--propagation", "private", "sh", "-c", "echo; exec cat")
	input, err := holder.StdinPipe()
	must(r.t, err)
	output, err := holder.StdoutPipe()
	noErr(r.t, err, holder.Start())
	_, err = output.Read(make([]byte, 1))
	must(r.t, err)
	inside := func(script string) outcome {
		r.t.Helper()
		return try(r.t, "nsenter", "--mount", "--target", fmt.Sprint(holder.Process.Pid),
			"env", "-C", r.dir, "A="+binary, "HOME="+r.dir+"/home", "XDG_STATE_HOME=", "LC_ALL=C", "sh", "-ec", script)
	}
	r.t.Cleanup(func() {
		inside(`"$A" umount home/mnt`)
		noErr(r.t, input.Close(), holder.Wait())
	})
	// The namespace's copies of other pools' mounts would keep their daemons from ending.
	if out := inside(`umount -alc -t fuse.apprfs || true
		mkdir dev; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
		install -m 644 /dev/null fuse.conf; mount --bind fuse.conf /etc/fuse.conf`); out.status != 0 {
		r.t.Fatalf("%+v", out)
	}
	return inside
}

func TestOrdinaryUserMounts(t *testing.T) {
	const owner, stranger = 65534, 1002 // fusermount3 wants a user with a name, and every system has nobody
	r := newRig(t, 0)
	inside := privateFuse(r)
	bash(t, r.dir, `install -d -m 755 -o "$1" -g "$1" home`, fmt.Sprint(owner))
	want := func(uid int, script string, status int, says string) {
		t.Helper()
		if out := inside(asUser(uid, "umask 022; cd home; "+script)); out.status != status || !strings.Contains(out.stdout+out.stderr, says) {
			t.Fatalf("user %d: %s: %+v, want exit status %d and %q", uid, script, out, status, says)
		}
	}
	want(owner, `"$A" mount -d --allow-other d1 d2 d3 mnt`, 1, "user_allow_other")
	want(owner, `"$A" mount -d d1 d2 d3 mnt && cp /bin/sh mnt/public && echo text >mnt/private && chmod 600 mnt/private`, 0, "Created")
	want(owner, `"$A" settle mnt && "$A" info mnt/public && "$A" status mnt`, 0, "healthy")
	want(0, `"$A" status mnt`, 0, "healthy")
	want(stranger, `cat mnt/public`, 1, "Permission denied")
	want(stranger, `"$A" umount mnt`, 1, "ermission denied")
	want(owner, `"$A" umount mnt && ls -d .local/state/apprfs/*/index`, 0, "index")

	bash(t, r.dir, `echo user_allow_other >>fuse.conf`)
	want(owner, `"$A" mount -d --allow-other d1 d2 d3 mnt`, 0, "")
	want(stranger, `cmp mnt/public /bin/sh`, 0, "")
	want(stranger, `cat mnt/private`, 1, "Permission denied")
	want(stranger, `"$A" settle mnt`, 1, "ermission denied")

	want(owner, `"$A" umount mnt`, 0, "")
	want(owner, `"$A" mount d1 d2 d3 mnt & until test -e mnt/public; do kill -0 $! || exit; sleep 0.05; done; kill -9 $!; wait; stat -f mnt`,
		1, "not connected")
	want(owner, `"$A" mount -d d1 d2 d3 mnt && cat mnt/private`, 0, "text")
	want(owner, `fusermount3 -u mnt && "$A" mount -d d1 d2 d3 mnt && cat mnt/private`, 0, "text")
}

func TestOtherUsersAreKeptOut(t *testing.T) {
	const stranger = 1002
	r := newRig(t, 6)
	bash(t, r.dir, `mkdir -m 755 d{1..6} state`)
	bash(t, r.dir, `umask 0; "$@"`, append([]string{binary}, r.mountArgs("-d")...)...)
	r.write("file", noise(1, 1<<20))
	r.settle()
	files := strings.Fields(bash(t, r.dir, `find d? state -type f`))
	const reachable = `for f; do test ! -r $f -a ! -w $f || echo $f; done`
	if got := bash(t, r.dir, asUser(stranger, reachable)+` sh "$@"`, append(files, "mnt/file")...); got != "mnt/file" || len(files) < 18 {
		t.Errorf("of %d files, a stranger can reach:\n%s", len(files), got)
	}
	for _, command := range []string{"status mnt", "settle mnt", "scrub mnt", "damaged mnt", "umount mnt", "disk remove mnt d1"} {
		wantDenied(t, r.dir, asUser(stranger, binary+" "+command))
	}
	// The daemon must refuse by itself, not just our client.
	m, err := mounts.At(r.mnt)
	must(t, err)
	ask := "curl -qsf --noproxy apprfs --abstract-unix-socket " + m.Source + " -d {} http://apprfs/status"
	if answer := bash(t, r.dir, ask); !strings.Contains(answer, "healthy") {
		t.Errorf("root was told %q", answer)
	}
	if out := tryBash(t, r.dir, asUser(stranger, ask)); out.status == 0 || out.stdout != "" {
		t.Errorf("a stranger was answered: %+v", out)
	}
	r.wantState("healthy")
}
