package alert

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/internal/admin/text"
)

// Sink makes one attempt to deliver an alert, and gives up when ctx ends.
type Sink func(ctx context.Context, a Alert) error

// Command runs a program with no arguments and no shell. The alert is on its standard input and in its environment.
func Command(path string) Sink {
	return func(ctx context.Context, a Alert) error {
		body, err := text.JSON(a)
		if err != nil {
			return err
		}
		var complaint head
		cmd := exec.CommandContext(ctx, path)
		cmd.Stdin = bytes.NewReader(body)
		cmd.Stderr = &complaint
		cmd.Env = environment(a)
		cmd.Dir = "/"
		// What a script has started ends with it.
		cmd.SysProcAttr, cmd.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, time.Second
		cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
		if err := cmd.Run(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
			return fmt.Errorf("%s: %w: %q", path, errors.Join(ctx.Err(), err), bytes.TrimSpace(complaint))
		}
		return nil
	}
}

func environment(a Alert) []string {
	// These are meant for the daemon alone.
	private := []string{"NOTIFY_SOCKET=", "WATCHDOG_", "APPRFS_BACKGROUND=", "APPRFS_UNIT=", "AWS_ACCESS_KEY", "AWS_SECRET_", "AWS_SESSION_TOKEN="}
	env := slices.DeleteFunc(os.Environ(), func(v string) bool {
		return slices.ContainsFunc(private, func(prefix string) bool { return strings.HasPrefix(v, prefix) })
	})
	for name, value := range map[string]string{
		"EVENT": string(a.Kind), "MESSAGE": a.Message, "DISK": a.Disk, "MOUNTPOINT": a.MountPoint, "TEXT": a.Text,
	} {
		env = append(env, "APPRFS_"+name+"="+strings.ReplaceAll(value, "\x00", ""))
	}
	return env
}

// head keeps the start of what is written to it.
type head []byte

func (h *head) Write(p []byte) (int, error) {
	*h = append(*h, p[:min(len(p), 500-len(*h))]...)
	return len(p), nil
}

// Webhook posts JSON. Its errors name only the host, since the rest of such an address is often a secret.
func Webhook(address string) (Sink, error) {
	to, err := url.Parse(address)
	if err != nil || to.Hostname() == "" || to.Scheme != "http" && to.Scheme != "https" {
		return nil, errors.New("give an address that starts with https:// or http://")
	}
	client := &http.Client{
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true, MaxResponseHeaderBytes: 64 << 10},
		// Following a redirect would drop the body and look like success.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	return func(ctx context.Context, a Alert) error {
		body, err := text.JSON(a)
		if err != nil {
			return err
		}
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, address, bytes.NewReader(body))
		if err != nil {
			return err
		}
		req.Header.Set("Content-Type", "application/json")
		resp, err := client.Do(req)
		if err != nil {
			return fmt.Errorf("the webhook at %s: %w", to.Host, errors.Unwrap(err))
		}
		defer resp.Body.Close() //nolint:errcheck // it is not even read
		if resp.StatusCode/100 != 2 {
			return fmt.Errorf("the webhook at %s answered %d %s", to.Host, resp.StatusCode, http.StatusText(resp.StatusCode))
		}
		return nil
	}, nil
}
