package tests

import (
	"bytes"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/testkit/clips"
)

func TestInterruptedAdoptLeavesTheVideoAsItWas(t *testing.T) {
	data := clips.Read(t, busyClip(t, "a.mp4"))
	r, putBack := damagedRig(t, map[string][]byte{"a.mp4": data})
	concealed := r.read("a.mp4")
	r.umount()
	// The encoder hangs, so each adoption is caught with its copy begun.
	hanging := `case "$*" in *"-c:v libx264"*) exec /bin/sleep 1000;; esac; ` + passOn
	r.mountWithPath(fakeTools(t, r, hanging, passOn) + ":" + os.Getenv("PATH"))
	adoptUntil := func(interrupt func(*os.Process)) string {
		var said bytes.Buffer
		cmd := exec.CommandContext(t.Context(), binary, "restore", "--adopt", r.path("a.mp4"))
		cmd.Stdout, cmd.Stderr = &said, &said
		must(t, cmd.Start())
		eventually(t, "the copy is being made", func() bool { return len(r.children("sleep")) > 0 && len(r.cachedCopies()) > 0 })
		if interrupt(cmd.Process); cmd.Wait() == nil || cmd.ProcessState.ExitCode() != 1 {
			t.Errorf("it ends with %v, and says: %s", cmd.ProcessState, &said)
		}
		return said.String()
	}
	wantAsItWas := func() {
		t.Helper()
		eventually(t, "the work has been cleared away", func() bool { return len(r.children("sleep"))+len(r.cachedCopies()) == 0 })
		if info := r.info("a.mp4"); info.State != content.Approximate || info.Restored {
			t.Errorf("info says %+v", info)
		}
		r.wantExact("a.mp4", concealed)
	}

	if said := adoptUntil(func(p *os.Process) { must(t, p.Signal(os.Interrupt)) }); !strings.Contains(said, "interrupted") {
		t.Errorf("it says: %s", said)
	}
	wantAsItWas()
	adoptUntil(func(*os.Process) { r.kill() })
	r.mount()
	wantAsItWas()

	r.umount()
	putBack()
	r.mount()
	r.wantExact("a.mp4", data)
}
