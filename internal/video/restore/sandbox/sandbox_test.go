package sandbox

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

func shell(script string) Job {
	return Job{Path: "/bin/sh", Args: []string{"-c", script}, Memory: 256 << 20, CPU: time.Minute, Clock: time.Hour}
}

func run(t *testing.T, j Job) (string, error) {
	t.Helper()
	p, err := Start(t.Context(), j)
	if err != nil {
		t.Fatal(err)
	}
	return p.Wait()
}

// running starts j, which must print its process id, and returns its directory in /proc.
func running(ctx context.Context, j Job) (*Process, string, error) {
	r, w, err := os.Pipe()
	if err != nil {
		return nil, "", err
	}
	j.Stdout = w
	p, err := Start(ctx, j)
	if err = errors.Join(err, w.Close()); err != nil {
		return nil, "", err
	}
	pid, err := bufio.NewReader(r).ReadString('\n')
	return p, "/proc/" + strings.TrimSpace(pid), errors.Join(err, r.Close())
}

func TestProgramHasNoPrivilegeAndOnlyItsDescriptors(t *testing.T) {
	leak, err := syscall.Open(filepath.Join(t.TempDir(), "leak"), syscall.O_CREAT, 0o600) // not close-on-exec
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = syscall.Close(leak) }()
	t.Setenv("SECRET", "1")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	stdin, hold, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = errors.Join(stdin.Close(), hold.Close()) }()
	j := shell(`echo $$$SECRET; read line`)
	j.Idle, j.Stdin = true, stdin
	p, proc, err := running(ctx, j)
	if err != nil {
		t.Fatal(err)
	}
	read := func(name string) string {
		b, err := os.ReadFile(proc + "/" + name)
		if err != nil {
			t.Fatal(err)
		}
		return strings.Join(strings.Fields(string(b)), " ")
	}
	uid := os.Geteuid()
	if uid == 0 {
		uid = Nobody
	}
	facts := read("status") + read("limits")
	for _, want := range []string{
		fmt.Sprintf("Uid: %d %[1]d %[1]d %[1]d", uid), "CapEff: 0000000000000000", "NoNewPrivs: 1", "Seccomp: 2",
		"Max cpu time 60 65", "Max data size 268435456 268435456", "Max core file size 0 0",
	} {
		if !strings.Contains(facts, want) {
			t.Errorf("no %q in %s", want, facts)
		}
	}
	if nice := strings.Fields(read("stat"))[18]; nice != "19" {
		t.Errorf("nice is %s", nice)
	}
	if fds, err := os.ReadDir(proc + "/fd"); err != nil || len(fds) != 3 {
		t.Errorf("descriptors: %v, %v", fds, err)
	}
	cancel()
	if _, err := p.Wait(); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestProgramOpensOnlyWhatItIsHanded(t *testing.T) {
	create := func() *os.File {
		f, err := os.CreateTemp("/tmp", "apprfs-sandbox-") // t.TempDir is closed to other users anyway.
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = errors.Join(f.Close(), os.Remove(f.Name())) })
		if _, err := f.WriteString("text"); errors.Join(err, f.Chmod(0o666)) != nil {
			t.Fatal("cannot prepare", f.Name())
		}
		return f
	}
	given, other := create(), create()
	open := !LimitsFiles()
	for script, allowed := range map[string]bool{
		"echo >&3":               true,
		"echo >>/proc/self/fd/3": open,
		"cat " + other.Name():    open,
		"kill -0 $$":             false,
	} {
		j := shell(script)
		j.Files = []*os.File{given}
		if log, err := run(t, j); (err == nil) != allowed {
			t.Errorf("%s: %v, %s", script, err, log)
		}
	}
	if _, err := os.ReadFile(other.Name()); err != nil {
		t.Errorf("the parent is confined too: %v", err)
	}
}

func TestSocketsCannotBeMade(t *testing.T) {
	result := make(chan error)
	go onOwnThread(func() {
		err := confine(shell(""))
		if err == nil {
			_, err = syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
		}
		result <- err
	})
	if err := <-result; err != syscall.EPERM { //nolint:errorlint // A wrapped EPERM would come from confine.
		t.Errorf("got %v", err)
	}
}

func TestTimeLimits(t *testing.T) {
	busy, asleep := shell("while :; do :; done"), shell("exec sleep 600")
	busy.CPU, asleep.Clock = time.Second, 200*time.Millisecond
	for _, j := range []Job{busy, asleep} {
		if _, err := run(t, j); !errors.Is(err, ErrTime) {
			t.Errorf("%s: got %v", j.Args[1], err)
		}
	}
}

func TestProgramDiesWithItsParent(t *testing.T) {
	if os.Getenv("BE_THE_PARENT") != "" {
		j := shell("echo started; exec sleep 600")
		j.Stdout = os.Stdout
		_, _ = run(t, j) // It is killed in there.
		return
	}
	parent := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	parent.Env = append(os.Environ(), "BE_THE_PARENT=1")
	out, err := parent.StdoutPipe()
	if err = errors.Join(err, parent.Start()); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = parent.Wait() }()
	if line, err := bufio.NewReader(out).ReadString('\n'); line != "started\n" {
		t.Fatalf("got %q, %v", line, err)
	}
	// The pipe ends only when the program, which holds it too, has gone.
	if err := errors.Join(parent.Process.Kill(), out.(*os.File).SetReadDeadline(time.Now().Add(time.Minute))); err != nil {
		t.Fatal(err)
	}
	if _, err := io.ReadAll(out); err != nil {
		t.Errorf("the program lives on: %v", err)
	}
}
