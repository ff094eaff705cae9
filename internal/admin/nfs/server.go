// Package nfs carries the clients of the kernel's NFS server over a restart of a pool that systemd runs.
//
// The server holds on to the old mount, for its exports and for each open file, so it has to restart too. That also
// makes its clients reclaim their open files and locks, and send their uncommitted writes again. Until the server is
// back they wait, provided that it never answers with an error.
package nfs

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/fstab"
)

const (
	// unitEnv is set by the pool's unit, which is ordered before the server and may store a descriptor.
	unitEnv     = "APPRFS_UNIT"
	serverUnit  = "nfs-server.service"
	exportTable = "/var/lib/nfs/etab"
	stopTime    = time.Minute
)

func inUnit() bool { return os.Getenv(unitEnv) != "" }

// Pause stops the NFS server, if it runs and exports the pool at mountPoint. It is called while the pool's unit starts or
// stops. systemd starts the server again once that is over, whatever becomes of this process.
func Pause(mountPoint string) (paused bool, err error) {
	table, _ := os.ReadFile(exportTable) // without it nothing is exported
	if !inUnit() || !exports(string(table), mountPoint) {
		return false, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), stopTime)
	defer cancel()
	running, err := serverState(ctx)
	if err != nil || !slices.Contains(running, "ActiveState=active") {
		return false, err
	}
	if _, err := systemctl(ctx, "try-restart", "--no-block", serverUnit); err != nil {
		return false, err
	}
	for ; ; time.Sleep(50 * time.Millisecond) {
		now, err := serverState(ctx)
		if err != nil {
			return false, err
		}
		if !slices.Equal(now, running) && !slices.Contains(now, "ActiveState=deactivating") {
			return true, nil
		}
	}
}

// serverState has the id of the server's run in it, so that even a restart between two looks changes it.
func serverState(ctx context.Context) ([]string, error) {
	out, err := systemctl(ctx, "show", "--property=ActiveState,InvocationID", serverUnit)
	return strings.Fields(out), err
}

func systemctl(ctx context.Context, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, "systemctl", args...)
	// It would report its own exit to systemd, as if it were the service.
	cmd.Env = append(os.Environ(), "NOTIFY_SOCKET=")
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("systemctl %s: %w: %s", strings.Join(args, " "), err, strings.TrimSpace(string(out)))
	}
	return string(out), nil
}

// exports reports whether a table of lines "PATH CLIENT(OPTIONS)" lets clients into the pool.
func exports(table, mountPoint string) bool {
	for line := range strings.Lines(table) {
		fields := strings.Fields(line)
		if len(fields) < 2 {
			continue
		}
		path := fstab.Unescape(fields[0])
		options := strings.FieldsFunc(fields[1], func(r rune) bool { return strings.ContainsRune("(,)", r) })
		if path == mountPoint || disks.Inside(path, mountPoint) || disks.Inside(mountPoint, path) && slices.Contains(options, "crossmnt") {
			return true
		}
	}
	return false
}
