package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"

	"github.com/apprfs/apprfs/internal/admin/mounts"
	"github.com/apprfs/apprfs/internal/tend/scrub"
)

// ErrDead means that a mount has outlived its daemon.
var ErrDead = errors.New("its daemon has gone")

// Client commands the daemon of one mount.
type Client struct {
	Mount mounts.Mount
	pid   int
}

// Connect finds the daemon of the mount at dir. With ErrDead, the Client still has the Mount.
func Connect(dir string) (*Client, error) {
	m, err := mounts.At(dir)
	if err != nil {
		return nil, err
	}
	c := &Client{Mount: m}
	conn, pid, err := c.dial(context.Background())
	if err != nil {
		return c, err
	}
	c.pid = pid
	return c, conn.Close()
}

// Listening reports whether the daemon of a mount is still there, mounted or not. It has let go of the disks when it is not.
func Listening(m mounts.Mount) bool {
	conn, err := net.Dial("unix", "@"+m.Source)
	return err == nil && conn.Close() == nil
}

func (c *Client) dial(ctx context.Context) (conn net.Conn, pid int, err error) {
	if conn, err = new(net.Dialer).DialContext(ctx, "unix", "@"+c.Mount.Source); err != nil {
		if c.Mount.Dead() {
			return nil, 0, fmt.Errorf("%s is mounted, but %w; mount it again, or clear it with: apprfs umount MOUNTPOINT", c.Mount.Dir, ErrDead)
		}
		return nil, 0, fmt.Errorf("the daemon of %s cannot be reached; is it in another network namespace? %w", c.Mount.Dir, err)
	}
	cred, err := peer(conn)
	switch me := os.Geteuid(); {
	case err != nil:
	case !slices.Contains(strings.Split(c.Mount.Options, ","), fmt.Sprintf("user_id=%d", cred.Uid)):
		// Once a daemon has died, anyone can bind its name.
		err = fmt.Errorf("%s is mounted, but %w", c.Mount.Dir, ErrDead)
	case me != 0 && me != int(cred.Uid):
		err = fmt.Errorf("permission denied: only root and the user who mounted %s may command its daemon", c.Mount.Dir)
	default:
		return conn, int(cred.Pid), nil
	}
	return nil, 0, errors.Join(err, conn.Close())
}

func decodeAll[T any](r io.Reader, into *T) error {
	b, err := io.ReadAll(r)
	if err != nil {
		return err
	}
	return json.Unmarshal(b, into)
}

func ask[In, Out any](ctx context.Context, c *Client, r route[In, Out], in In) (out Out, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://apprfs"+string(r), bytes.NewReader(body))
	if err != nil {
		return out, err
	}
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, _, err := c.dial(ctx)
		return conn, err
	}}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return out, fmt.Errorf("the daemon did not answer: %w", err)
	}
	defer resp.Body.Close() //nolint:errcheck // it is only read
	if resp.StatusCode != http.StatusOK {
		why, err := io.ReadAll(resp.Body)
		return out, errors.Join(daemonError(string(why)), err)
	}
	return out, decodeAll(resp.Body, &out)
}

// Status describes the pool.
func (c *Client) Status(ctx context.Context) (Status, error) {
	status, err := ask(ctx, c, statusRoute, none{})
	status.restorePaths()
	return status, err
}

// Settle does all pending background work.
func (c *Client) Settle(ctx context.Context) error {
	_, err := ask(ctx, c, settleRoute, none{})
	return err
}

// Scrub verifies and mends everything.
func (c *Client) Scrub(ctx context.Context) (scrub.Report, error) {
	return ask(ctx, c, scrubRoute, none{})
}

// Damaged lists the approximate and lost files.
func (c *Client) Damaged(ctx context.Context) ([]DamagedFile, error) {
	return ask(ctx, c, damagedRoute, none{})
}

// ChangeDisks adds, removes or replaces a member.
func (c *Client) ChangeDisks(ctx context.Context, change DiskChange) error {
	_, err := ask(ctx, c, diskRoute, change)
	return err
}

// TestAlert has the daemon send a test alert, and says how that went.
func (c *Client) TestAlert(ctx context.Context) error {
	_, err := ask(ctx, c, alertRoute, none{})
	return err
}
