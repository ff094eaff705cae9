package smart

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"syscall"
	"time"
)

const (
	// answerTime outlasts the kernel's own time-out for a command.
	answerTime = 90 * time.Second
	maxOutput  = 1 << 20
)

var errNoSmartctl = errors.New("smartctl is not installed; install smartmontools")

// findSmartctl also looks where root's programs are, which a mount from fstab or cron may not have in its PATH.
func findSmartctl() (string, error) {
	for _, name := range []string{"smartctl", "/usr/sbin/smartctl", "/usr/local/sbin/smartctl"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errNoSmartctl
}

// askSmartctl reads one drive, unless that is asleep. It kills a smartctl that hangs, but returns only once the process
// has gone, which a stuck drive can put off for ever.
func askSmartctl(ctx context.Context, device string) (Reading, error) {
	path, err := findSmartctl()
	if err != nil {
		return Reading{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	// A SAS drive keeps its uncorrected errors in the error log, and its pending defects beside them.
	cmd := exec.CommandContext(ctx, path, "--json", "-n", "standby", "-i", "-H", "-A", "-l", "error", device)
	var out boundedBuffer
	cmd.Stdout, cmd.WaitDelay = &out, time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	err = cmd.Run()
	switch {
	case ctx.Err() != nil:
		return Reading{}, fmt.Errorf("smartctl has not answered in %v", answerTime)
	case err != nil && out.buf.Len() == 0:
		return Reading{}, fmt.Errorf("smartctl has failed: %w", err)
	}
	return parse(out.buf.Bytes())
}

// boundedBuffer drops what does not fit, which the parser then refuses.
type boundedBuffer struct{ buf bytes.Buffer }

func (b *boundedBuffer) Write(p []byte) (int, error) {
	b.buf.Write(p[:min(len(p), maxOutput-b.buf.Len())])
	return len(p), nil
}
