package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
	"github.com/apprfs/apprfs/hack/bench/internal/spindle"
)

// drives are six hard disks, real or simulated.
type drives struct {
	devices []string
	counts  func() (spindle.Counts, error)
	// countsSeeks is false for real drives, which do not tell.
	countsSeeks bool
}

// simulatedDrives last until the trial ends, so that each contender starts on blank ones.
func simulatedDrives(t *rig.Trial, size, expected int64) (d drives) {
	dir := filepath.Join(t.Dir, "images")
	t.Do(makeDirs(dir), func() error {
		simulated, err := spindle.Start(dir, rig.DiskCount, size, expected)
		if err == nil {
			t.Cleanup(simulated.Stop)
			d = drives{simulated.Devices, simulated.Counts, true}
		}
		return err
	})
	return d
}

// realDrives refuses anything but six different block devices that are not in use.
func realDrives(devices []string) (drives, error) {
	if len(devices) != rig.DiskCount {
		return drives{}, fmt.Errorf("give --device %d times, or not at all", rig.DiskCount)
	}
	var statFiles []string
	for _, device := range devices {
		var st unix.Stat_t
		if err := unix.Stat(device, &st); err != nil || st.Mode&unix.S_IFMT != unix.S_IFBLK {
			return drives{}, errors.Join(fmt.Errorf("%s is not a block device", device), err)
		}
		// The kernel refuses an exclusive open of a device that is mounted, or is part of another.
		f, err := os.OpenFile(device, os.O_RDONLY|os.O_EXCL, 0)
		if err != nil {
			return drives{}, fmt.Errorf("%s must not be in use: %w", device, err)
		}
		if err := f.Close(); err != nil {
			return drives{}, err
		}
		statFile := fmt.Sprintf("/sys/dev/block/%d:%d/stat", unix.Major(st.Rdev), unix.Minor(st.Rdev))
		if slices.Contains(statFiles, statFile) {
			return drives{}, fmt.Errorf("%s is given twice", device)
		}
		statFiles = append(statFiles, statFile)
	}
	return drives{devices: devices, counts: func() (spindle.Counts, error) { return kernelCounts(statFiles) }}, nil
}

// kernelCounts adds up block devices' stat files. The kernel counts flushes for whole drives, not for partitions.
func kernelCounts(statFiles []string) (sum spindle.Counts, err error) {
	const sectorsRead, sectorsWritten, flushes, sectorSize = 2, 6, 15, 512
	for _, path := range statFiles {
		text, err := os.ReadFile(path)
		if err != nil {
			return sum, err
		}
		fields := strings.Fields(string(text))
		if len(fields) <= flushes {
			return sum, fmt.Errorf("%s has no count of flushes, which needs Linux 5.5", path)
		}
		read, err1 := strconv.ParseInt(fields[sectorsRead], 10, 64)
		written, err2 := strconv.ParseInt(fields[sectorsWritten], 10, 64)
		flushed, err3 := strconv.ParseInt(fields[flushes], 10, 64)
		if err := errors.Join(err1, err2, err3); err != nil {
			return sum, err
		}
		sum.Read += read * sectorSize
		sum.Written += written * sectorSize
		sum.Flushes += flushed
	}
	return sum, nil
}

// during returns what the drives did while work ran.
func (d drives) during(t *rig.Trial, work func()) spindle.Counts {
	var before, after spindle.Counts
	t.Do(func() (err error) {
		before, err = d.counts()
		return err
	})
	work()
	t.Do(func() (err error) {
		after, err = d.counts()
		return err
	})
	return spindle.Counts{
		Read: after.Read - before.Read, Written: after.Written - before.Written,
		Seeks: after.Seeks - before.Seeks, Flushes: after.Flushes - before.Flushes,
	}
}

// mkfs has the command that makes each filesystem. None is left with work to do in the background.
var mkfs = map[string][]string{
	"xfs":  {"mkfs.xfs", "-q", "-f", "-K"},
	"ext4": {"mkfs.ext4", "-q", "-F", "-i", "262144", "-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=0"},
}

func makeFilesystem(kind, device string) error {
	return rig.Run(mkfs[kind][0], append(slices.Clone(mkfs[kind][1:]), device)...)
}
