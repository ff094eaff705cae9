// Package spindle simulates hard disks, as block devices on which any filesystem can be timed. Each is a loop device
// on a file in memory, which a FUSE server answers for at a hard disk's pace. It needs root.
package spindle

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

// Drives is a set of simulated hard disks.
type Drives struct {
	// Devices are the paths of the block devices.
	Devices []string

	dir    string
	server *exec.Cmd
	input  io.Closer
}

// Start makes blank drives, which take as much memory as is written to them. The bytes that are expected, on all
// of them together, are taken at once. dir is an empty directory.
func Start(dir string, count int, size, expected int64) (*Drives, error) {
	d := &Drives{dir: dir}
	if err := d.startServer(count, size, expected); err != nil {
		return nil, err
	}
	for i := range count {
		if err := d.attach(i); err != nil {
			return nil, errors.Join(err, d.Stop())
		}
	}
	return d, nil
}

func (d *Drives) startServer(count int, size, expected int64) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	d.server = exec.Command(self, "spindle", d.dir, fmt.Sprint(count), fmt.Sprint(size), fmt.Sprint(expected))
	d.server.Stderr = os.Stderr
	if d.input, err = d.server.StdinPipe(); err != nil {
		return err
	}
	output, err := d.server.StdoutPipe()
	if err != nil {
		return err
	}
	if err := d.server.Start(); err != nil {
		return err
	}
	if _, err := bufio.NewReader(output).ReadString('\n'); err != nil {
		return errors.Join(errors.New("the simulator did not start"), d.server.Wait())
	}
	return nil
}

func (d *Drives) image(i int) string { return filepath.Join(d.dir, strconv.Itoa(i)) }

func (d *Drives) attach(i int) error {
	device, err := rig.Output("losetup", "--find", "--show", d.image(i))
	if err != nil {
		return err
	}
	d.Devices = append(d.Devices, device)
	return errors.Join(setQueue(device, "rotational", "1"), setQueue(device, "scheduler", "mq-deadline"))
}

// setQueue changes how the kernel treats a device.
func setQueue(device, setting, value string) error {
	return os.WriteFile(filepath.Join("/sys/block", filepath.Base(device), "queue", setting), []byte(value), 0)
}

// Counts adds up what all the drives have done.
func (d *Drives) Counts() (sum Counts, err error) {
	text := make([]byte, 256)
	for i := range d.Devices {
		n, err := unix.Getxattr(d.image(i), countsAttribute, text)
		if err != nil {
			return sum, fmt.Errorf("reading the counts of %s: %w", d.Devices[i], err)
		}
		var c Counts
		if err := json.Unmarshal(text[:n], &c); err != nil {
			return sum, err
		}
		sum = Counts{sum.Read + c.Read, sum.Written + c.Written, sum.Seeks + c.Seeks, sum.Flushes + c.Flushes}
	}
	return sum, nil
}

// Stop removes the drives, on which nothing may be mounted.
func (d *Drives) Stop() (err error) {
	for _, device := range d.Devices {
		// A loop device keeps its scheduler for whoever uses it next.
		err = errors.Join(err, setQueue(device, "scheduler", "none"), rig.Run("losetup", "--detach", device))
	}
	return errors.Join(err, d.input.Close(), d.server.Wait())
}
