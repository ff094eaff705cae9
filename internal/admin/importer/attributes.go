package importer

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/store/meta"
)

const permissionBits = 0o7777

// xattrs are a file's extended attributes, its ACLs among them.
type xattrs map[string]string

// isLocal reports whether an attribute speaks of the filesystem that a file is on, and so does not go with it.
func isLocal(name string) bool {
	prefixes := []string{"btrfs.", "bcachefs", "trusted.SGI_ACL_", "security.selinux", unfinishedXattr}
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

// xattrs reads them through buf, which holds the largest that Linux allows.
func (f file) xattrs(buf []byte) (all xattrs, err error) {
	const most = 64 << 10
	buf = buf[:most]
	// The kernel sets aside as much as it is offered, and most files have none.
	n, err := unix.Listxattr(f.procPath(), nil)
	if err == nil && n > 0 {
		n, err = unix.Listxattr(f.procPath(), buf)
	}
	if errors.Is(err, unix.ENOTSUP) || err == nil && n == 0 {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("listing its attributes: %w", err)
	}
	all = xattrs{}
	for name := range strings.SplitSeq(string(buf[:n-1]), "\x00") {
		if isLocal(name) {
			continue
		}
		n, err := unix.Getxattr(f.procPath(), name, buf)
		if err != nil {
			return nil, fmt.Errorf("reading its attribute %s: %w", name, err)
		}
		all[name] = string(buf[:n])
	}
	return all, nil
}

// setAccess gives f an owner, attributes and a mode. inherits says that f may have ACLs from its directory.
func (f file) setAccess(like *unix.Stat_t, attrs xattrs, inherits bool) error {
	// A change of owner clears capabilities and set-ID bits, so it comes first.
	if f.st.Uid != like.Uid || f.st.Gid != like.Gid {
		if err := unix.Fchownat(f.fd, "", int(like.Uid), int(like.Gid), unix.AT_EMPTY_PATH); errors.Is(err, unix.EPERM) {
			return fmt.Errorf("only root can give its copy the owner %d:%d: %w", like.Uid, like.Gid, err)
		} else if err != nil {
			return fmt.Errorf("setting the owner of its copy: %w", err)
		}
	}
	// An ACL may take away the permission to set the others, and sorts before them.
	for _, name := range slices.Backward(slices.Sorted(maps.Keys(attrs))) {
		if err := unix.Setxattr(f.procPath(), name, []byte(attrs[name]), 0); err != nil {
			return fmt.Errorf("giving its copy the attribute %s: %w", name, err)
		}
	}
	if typeOf(like) == unix.S_IFLNK {
		return nil
	}
	for _, name := range []string{meta.AccessACL, meta.DefaultACL} {
		if _, wanted := attrs[name]; inherits && !wanted && (name == meta.AccessACL || isDir(like)) {
			if err := unix.Removexattr(f.procPath(), name); err != nil && !errors.Is(err, unix.ENODATA) {
				return fmt.Errorf("removing the ACL that its copy has inherited: %w", err)
			}
		}
	}
	if err := unix.Chmod(f.procPath(), like.Mode&permissionBits); err != nil {
		return fmt.Errorf("setting the mode of its copy: %w", err)
	}
	return nil
}

func (f file) setTimes(accessed, modified unix.Timespec) error {
	if err := unix.UtimesNano(f.procPath(), []unix.Timespec{accessed, modified}); err != nil {
		return fmt.Errorf("setting the times of its copy: %w", err)
	}
	return nil
}
