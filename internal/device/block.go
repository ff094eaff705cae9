package device

import (
	"path/filepath"
	"strings"
)

// BlockDevices returns the whole devices under a resolved path, as "/dev/sda": through partitions, device mapper and md.
// Unlike Under it stops at a loop device, and has nothing for a filesystem that is on no device.
func (s System) BlockDevices(path string) (names []string) {
	w := walk{System: s, seen: map[string]bool{}, stopAtLoops: true}
	w.file(path)
	for _, drive := range w.found.Drives {
		if dir, err := filepath.EvalSymlinks(filepath.Join(s.Sysfs, "dev/block", string(drive))); err == nil {
			names = append(names, "/dev/"+strings.ReplaceAll(filepath.Base(dir), "!", "/"))
		}
	}
	return names
}

// Requests returns a text that changes whenever one of BlockDevices has read or written. It is the kernel's own
// count, so asking wakes nothing.
func (s System) Requests(name string) string {
	const reads, writes = 0, 4
	dir := filepath.Join(s.Sysfs, "class/block", strings.ReplaceAll(strings.TrimPrefix(name, "/dev/"), "/", "!"))
	fields := strings.Fields(attribute(dir, "stat"))
	if len(fields) <= writes {
		return ""
	}
	return fields[reads] + " " + fields[writes]
}
