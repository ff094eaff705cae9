package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// stderrOnTerminal returns the screen of a new terminal, which is standard error until the test ends.
func stderrOnTerminal(t *testing.T) (screen *os.File) {
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	n, unnamed := unix.IoctlGetUint32(fd, unix.TIOCGPTN)
	err = errors.Join(unnamed, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0), unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 80}))
	terminal, unopened := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	if err := errors.Join(err, unopened); err != nil {
		t.Fatal(err)
	}
	screen, before := os.NewFile(uintptr(fd), "screen"), os.Stderr
	os.Stderr = terminal
	t.Cleanup(func() {
		if os.Stderr = before; errors.Join(terminal.Close(), screen.Close()) != nil {
			t.Error("the terminal would not close")
		}
	})
	return screen
}

func TestWorkShowsAsABarOnATerminal(t *testing.T) {
	screen, shown := stderrOnTerminal(t), ""
	err := showWork(func() []schedule.Work { return []schedule.Work{{Task: "repair", Done: 1 << 20, Total: 4 << 20}} }, func() error {
		err := screen.SetReadDeadline(time.Now().Add(time.Minute))
		for buf := make([]byte, 4096); err == nil && !strings.Contains(shown, "1.0 MiB of 4.0 MiB"); {
			var n int
			n, err = screen.Read(buf)
			shown += string(buf[:n])
		}
		return err
	})
	if err != nil || !strings.Contains(shown, "repair [====") {
		t.Fatalf("%v; the screen shows %q", err, shown)
	}
}
