package fs

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// reply follows getxattr(2): an empty buffer asks for the size.
func reply(dest, value []byte) (uint32, fuse.Status) {
	if len(value) > len(dest) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(copy(dest, value)), fuse.OK
}

func (f *filesystem) GetXAttr(_ cancel, h *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	value, err := f.xattr(inoOf(h), name)
	if err != nil {
		return 0, f.status(err)
	}
	return reply(dest, value)
}

func (f *filesystem) xattr(ino meta.Ino, name string) ([]byte, error) {
	if name == pool.PolicyXattr || name == pool.ProtectionXattr {
		return f.policy(ino, name)
	} else if name != pool.ClassXattr && name != pool.StateXattr && name != pool.InfoXattr {
		return f.pool.Xattr(ino, name)
	}
	f.pool.Members.Check()
	info, err := f.pool.Info.Describe(ino, name == pool.InfoXattr)
	switch {
	case errors.Is(err, pool.ErrIsDir), errors.Is(err, pool.ErrInvalid):
		return nil, pool.ErrNoXattr
	case err != nil:
		return nil, err
	case name == pool.ClassXattr:
		return []byte(info.Class), nil
	case name == pool.StateXattr:
		return []byte(info.State), nil
	}
	return json.Marshal(info)
}

// policy gives an inherited policy too. Only a file's own is listed, so only that goes with a copy.
func (f *filesystem) policy(ino meta.Ino, name string) ([]byte, error) {
	info, err := f.pool.Policy(ino)
	switch {
	case err != nil:
		return nil, err
	case name == pool.ProtectionXattr:
		return json.Marshal(info)
	case info.Own == "" && info.Policy == "auto":
		return nil, pool.ErrNoXattr
	}
	return []byte(cmp.Or(info.Own, info.Policy)), nil
}

func (f *filesystem) ListXAttr(_ cancel, h *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	names, err := f.pool.Xattrs(inoOf(h))
	if err != nil {
		return 0, f.status(err)
	}
	var list []byte
	for _, name := range names {
		if h.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
			list = append(append(list, name...), 0)
		}
	}
	return reply(dest, list)
}

// checkName refuses our read-only attributes, and the namespaces for which the kernel checks no permission.
func checkName(name string) fuse.Status {
	space, rest, _ := strings.Cut(name, ".")
	switch {
	case name == pool.PolicyXattr:
	case strings.HasPrefix(name, pool.OwnXattrs), name == meta.OriginXattr:
		return fuse.EPERM
	case name == meta.AccessACL, name == meta.DefaultACL:
	case space != "user" && space != "trusted" && space != "security":
		return fuse.ENOTSUP
	case rest == "":
		return fuse.EINVAL
	}
	return fuse.OK
}

func (f *filesystem) SetXAttr(_ cancel, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	if refused := checkName(name); !refused.Ok() {
		return refused
	}
	ino := inoOf(&in.InHeader)
	var flags pool.XattrFlags
	if in.Flags&unix.XATTR_CREATE != 0 {
		flags |= pool.MustBeNew
	}
	if in.Flags&unix.XATTR_REPLACE != 0 {
		flags |= pool.MustExist
	}
	if name == pool.PolicyXattr {
		err := f.pool.SetPolicy(ino, in.Uid, string(value), flags)
		if errors.Is(err, pool.ErrInvalid) {
			f.pool.Log.WithError(err).Warn("a policy was refused") // an errno cannot name the choices
		}
		return f.status(err)
	}
	if name == meta.AccessACL && in.Uid != 0 {
		if n, err := f.pool.Stat(ino); err == nil && n.Mode&unix.S_ISGID != 0 && !inGroup(in.Caller, n.GID) {
			flags |= pool.Outsider
		}
	}
	return f.status(f.pool.SetXattr(ino, name, value, flags))
}

// inGroup looks in /proc, since a request carries only the caller's main group.
func inGroup(caller fuse.Caller, gid uint32) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", caller.Pid)) // unknown counts as outside
	_, groups, _ := strings.Cut(string(status), "\nGroups:")
	groups, _, _ = strings.Cut(groups, "\n")
	return caller.Gid == gid || slices.Contains(strings.Fields(groups), strconv.FormatUint(uint64(gid), 10))
}

func (f *filesystem) RemoveXAttr(_ cancel, h *fuse.InHeader, name string) fuse.Status {
	if refused := checkName(name); !refused.Ok() {
		return refused
	} else if name == pool.PolicyXattr {
		return f.status(f.pool.ClearPolicy(inoOf(h), h.Uid))
	}
	return f.status(f.pool.RemoveXattr(inoOf(h), name))
}
