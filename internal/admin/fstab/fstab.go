// Package fstab finds the disks of pools in /etc/fstab, so that systemd mounts each whenever its drive appears.
package fstab

import (
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/coreos/go-systemd/v22/unit"
)

// Disk is a line of fstab, by the names of its systemd units.
type Disk struct{ Device, Mount string }

// Disks returns the lines that are ordered before a pool's unit and are mounted at boot.
func Disks(table string) (disks []Disk) {
	for line := range strings.Lines(table) {
		fields := strings.Fields(line)
		if len(fields) < 4 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		device, dir := devicePath(Unescape(fields[0])), path.Clean(Unescape(fields[1]))
		options := strings.Split(fields[3], ",")
		ofPool := slices.ContainsFunc(options, func(o string) bool { return strings.HasPrefix(o, "x-systemd.before=apprfs@") })
		if ofPool && !slices.Contains(options, "noauto") && strings.HasPrefix(device, "/dev/") && path.IsAbs(dir) {
			disks = append(disks, Disk{unit.UnitNamePathEscape(device) + ".device", unit.UnitNamePathEscape(dir) + ".mount"})
		}
	}
	return disks
}

// devicePath turns a tag such as LABEL=disk1 into the link that udev makes for it.
func devicePath(source string) string {
	tag, value, _ := strings.Cut(source, "=")
	if !slices.Contains([]string{"LABEL", "UUID", "PARTLABEL", "PARTUUID"}, tag) {
		return path.Clean(source)
	}
	link := "/dev/disk/by-" + strings.ToLower(tag) + "/"
	for value = strings.Trim(value, `"'`); value != ""; {
		r, size := utf8.DecodeRuneInString(value)
		if size > 1 || 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || strings.ContainsRune("0123456789#+-.:=@_", r) {
			link += value[:size]
		} else {
			link += fmt.Sprintf(`\x%02x`, value[0])
		}
		value = value[size:]
	}
	return link
}

// Unescape reads the octal escapes, such as \040 for a space, of fstab and tables like it.
func Unescape(field string) string {
	var out []byte
	for i := 0; i < len(field); i++ {
		c := field[i]
		if c == '\\' && i+4 <= len(field) {
			if n, err := strconv.ParseUint(field[i+1:i+4], 8, 8); err == nil {
				c = byte(n)
				i += 3
			}
		}
		out = append(out, c)
	}
	return string(out)
}
