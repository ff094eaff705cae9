// Package control lets commands talk to a mounted pool's daemon: JSON over HTTP on a Unix socket.
//
// The socket is abstract, and named in the mount table in place of a device, so a mount point is all that a
// command needs. The name is random and bound before the mount appears, so nobody can take it first.
package control

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/smart"
	"github.com/apprfs/apprfs/internal/admin/text"
	"github.com/apprfs/apprfs/internal/device"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend"
	"github.com/apprfs/apprfs/internal/tend/scrub"
)

const (
	maxRequest  = 64 << 10
	requestTime = 5 * time.Second
	// answerTime is for the client to read an answer, once the work is done.
	answerTime     = time.Minute
	maxConnections = 128
)

// Daemon is what the socket commands.
type Daemon struct {
	Pool *pool.Pool
	Jobs *tend.Jobs
	// Drives is nil if they are not asked for their health.
	Drives *smart.Watcher
	// MountPoint is where the pool is mounted.
	MountPoint string
	// Unmount takes the mount down, and returns once everything is durable.
	Unmount func() error
	// LowSpace is the free space below which the status warns.
	LowSpace Threshold
	// Annotate, if set, adds what only the program knows to a status.
	Annotate func(*Status)
	// TestAlert sends a test alert.
	TestAlert func(context.Context) error
}

// Server answers on one socket.
type Server struct {
	// Source is the name to give the mount.
	Source   string
	listener net.Listener
	http     *http.Server
}

// SourcePrefix starts the Source of every mount of a pool.
func SourcePrefix(id disks.PoolID) string { return members.SourcePrefix(id) }

// Listen binds a new socket. Requests wait until Serve.
func Listen(id disks.PoolID) (*Server, error) {
	s := &Server{Source: SourcePrefix(id) + strings.ToLower(rand.Text()[:10])}
	var err error
	s.listener, err = net.Listen("unix", "@"+s.Source)
	return s, err
}

func peer(conn net.Conn) (cred *unix.Ucred, err error) {
	raw, err := conn.(*net.UnixConn).SyscallConn()
	if err != nil {
		return nil, err
	}
	closed := raw.Control(func(fd uintptr) { cred, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return cred, errors.Join(closed, err)
}

// guard lets through only root and the daemon's own user.
type guard struct{ net.Listener }

func (g guard) Accept() (net.Conn, error) {
	for {
		conn, err := g.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if cred, err := peer(conn); err == nil && (cred.Uid == 0 || int(cred.Uid) == os.Geteuid()) {
			return conn, nil
		}
		_ = conn.Close() // the client explains; nothing is read from a stranger
	}
}

// Serve answers requests until Close.
func (s *Server) Serve(d Daemon) {
	mux := http.NewServeMux()
	d.serveVideo(mux)
	d.serveImport(mux)
	d.serveTrash(mux)
	handle(mux, statusRoute, func(context.Context, none) (Status, error) {
		status, err := d.Status()
		return status.forJSON(), err
	})
	handle(mux, settleRoute, func(ctx context.Context, _ none) (none, error) { return none{}, d.Jobs.Settle(ctx) })
	handle(mux, scrubRoute, func(ctx context.Context, _ none) (scrub.Report, error) {
		defer d.Drives.Refresh() // reading everything is what brings bad sectors to light
		return d.Jobs.Scrub(ctx)
	})
	handle(mux, damagedRoute, d.damaged)
	handle(mux, upgradeRoute, d.upgrade)
	handle(mux, diskRoute, func(ctx context.Context, c DiskChange) (none, error) { return none{}, d.changeDisks(ctx, c) })
	handle(mux, unmountRoute, func(context.Context, none) (none, error) { return none{}, d.Unmount() })
	handle(mux, alertRoute, func(ctx context.Context, _ none) (none, error) { return none{}, d.TestAlert(ctx) })
	s.http = &http.Server{Handler: mux, ReadTimeout: requestTime, IdleTimeout: requestTime, MaxHeaderBytes: maxRequest}
	go s.http.Serve(netutil.LimitListener(guard{s.listener}, maxConnections)) //nolint:errcheck // it ends with Close
}

// Close lets the answers that are under way go out.
func (s *Server) Close() error {
	if s.http == nil {
		return s.listener.Close()
	}
	ctx, cancel := context.WithTimeout(context.Background(), requestTime)
	defer cancel()
	return s.http.Shutdown(ctx)
}

type none struct{}

// route is a path, with the types of its request and its answer.
type route[In, Out any] string

var (
	statusRoute  = route[none, Status]("/status")
	settleRoute  = route[none, none]("/settle")
	scrubRoute   = route[none, scrub.Report]("/scrub")
	damagedRoute = route[none, []DamagedFile]("/damaged")
	diskRoute    = route[DiskChange, none]("/disk")
	alertRoute   = route[none, none]("/alert")
	unmountRoute = route[none, none]("/unmount")
)

func handle[In, Out any](mux *http.ServeMux, r route[In, Out], do func(context.Context, In) (Out, error)) {
	mux.HandleFunc("POST "+string(r), func(w http.ResponseWriter, req *http.Request) {
		// The body is bounded in time too, but the work that follows is not.
		conn := http.NewResponseController(w)
		var in In
		err := decodeAll(http.MaxBytesReader(w, req.Body, maxRequest), &in)
		if err == nil {
			err = conn.SetReadDeadline(time.Time{})
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		out, err := do(req.Context(), in)
		if err = errors.Join(err, conn.SetWriteDeadline(time.Now().Add(answerTime))); err != nil {
			http.Error(w, text.Error(err), http.StatusConflict)
		} else {
			_ = json.NewEncoder(w).Encode(out) // the client notices an answer that is cut off
		}
	})
}

// DamagedFile is one name of a file that is approximate or lost.
type DamagedFile struct {
	// Path is from the pool's root. It is bytes, because JSON strings cannot carry every name.
	Path  []byte
	State content.State
}

func (d Daemon) damaged(ctx context.Context, _ none) (files []DamagedFile, err error) {
	d.Pool.Members.Check()
	err = d.Jobs.Census.Damaged(ctx, func(ino meta.Ino, state content.State) error {
		before := len(files)
		return d.Pool.DB.View(func(tx *meta.Tx) error {
			files = files[:before]
			if n := tx.Inode(ino); n != nil {
				for _, link := range tx.Links(n) {
					files = append(files, DamagedFile{[]byte(tx.Path(link)), state})
				}
			}
			return nil
		})
	})
	return files, err
}

// DiskChange adds a member, removes one, or with both replaces one. The paths are resolved.
type DiskChange struct {
	Remove, Add []byte
	// Domain is the new member's, if it is named.
	Domain string
}

func (d Daemon) changeDisks(ctx context.Context, c DiskChange) (err error) {
	remove, add := string(c.Remove), string(c.Add)
	if d.Pool.ReadOnly != "" {
		return fmt.Errorf("the pool is read-only: %s", d.Pool.ReadOnly)
	} else if add != "" {
		if err := errors.Join(members.CheckDomain(c.Domain), CheckOutside([]string{add}, d.MountPoint, d.Pool.StateDir)); err != nil {
			return err
		}
	}
	d.Pool.Members.Check()
	switch {
	case add == "":
		return d.Jobs.Repair.RemoveDisk(ctx, remove)
	case remove == "":
		return d.Pool.Members.AddIn(add, c.Domain)
	}
	if err := d.Pool.Members.ReplaceIn(remove, add, c.Domain); err != nil {
		return err
	}
	return d.Jobs.Repair.FinishChange(ctx)
}

// CheckOutside refuses resolved paths of which one lies within another, since a pool cannot be stored in itself.
func CheckOutside(paths []string, mountPoint, stateDir string) error {
	system, _ := device.Now() // without the table, paths are compared by name
	within := func(path, dir string) bool { return dir != "" && system.Within(path, dir) }
	if within(stateDir, mountPoint) {
		return fmt.Errorf("the state directory %s is inside the mount point %s; choose another with --state-dir", stateDir, mountPoint)
	}
	for _, path := range paths {
		switch {
		case within(path, mountPoint):
			return fmt.Errorf("disk %s is inside the mount point %s; a pool cannot be stored in itself", path, mountPoint)
		case within(mountPoint, path):
			return fmt.Errorf("the mount point %s is inside disk %s; choose one outside the disks", mountPoint, path)
		case within(stateDir, path):
			return fmt.Errorf("the state directory %s is inside disk %s; choose another with --state-dir", stateDir, path)
		}
	}
	return nil
}
