package sandbox

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// confine restricts the calling thread, and so its children, for good. Kernels without Landlock or seccomp
// leave only the change of user.
func confine(j Job) error {
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return fmt.Errorf("give up privileges: %w", err)
	}
	return errors.Join(limitFiles(j), limitCalls())
}

// system is where programs and their libraries live.
var system = []string{
	"/bin", "/lib", "/lib32", "/lib64", "/usr", "/nix/store", "/gnu/store", "/home/linuxbrew/.linuxbrew",
	"/etc/ld.so.cache", "/sys/devices/system/cpu", "/sys/devices/system/node",
}

// LimitsFiles reports whether this kernel can keep a program from files that its user could otherwise open.
func LimitsFiles() bool { return landlockVersion() > 0 }

func landlockVersion() int {
	v, _, errno := unix.Syscall(unix.SYS_LANDLOCK_CREATE_RULESET, 0, 0, unix.LANDLOCK_CREATE_RULESET_VERSION)
	if errno != 0 {
		return 0
	}
	return int(v)
}

func limitFiles(j Job) error {
	version := landlockVersion()
	if version == 0 {
		return nil
	}
	const read = unix.LANDLOCK_ACCESS_FS_READ_FILE
	write := uint64(read | unix.LANDLOCK_ACCESS_FS_WRITE_FILE)
	attr := unix.LandlockRulesetAttr{Handled_access_fs: unix.LANDLOCK_ACCESS_FS_MAKE_SYM<<1 - 1}
	if version >= 3 {
		attr.Handled_access_fs |= unix.LANDLOCK_ACCESS_FS_TRUNCATE
		write |= unix.LANDLOCK_ACCESS_FS_TRUNCATE
	}
	rules, _, errno := unix.Syscall(unix.SYS_LANDLOCK_CREATE_RULESET, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr), 0)
	if errno != 0 {
		return fmt.Errorf("make Landlock rules: %w", errno)
	}
	defer func() { _ = unix.Close(int(rules)) }()

	var failed error
	allow := func(fd int, access uint64) {
		rule := unix.LandlockPathBeneathAttr{Allowed_access: access, Parent_fd: int32(fd)}
		_, _, errno := unix.Syscall6(unix.SYS_LANDLOCK_ADD_RULE, rules, unix.LANDLOCK_RULE_PATH_BENEATH, uintptr(unsafe.Pointer(&rule)), 0, 0, 0)
		// EBADFD is for files outside any mounted filesystem, such as a memfd, which Landlock leaves alone.
		if errno != 0 && errno != unix.EBADFD {
			failed = fmt.Errorf("add a Landlock rule: %w", errno)
		}
	}
	allowPath := func(path string, access uint64) {
		if fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0); err == nil {
			allow(fd, access)
			_ = unix.Close(fd)
		}
	}
	for _, path := range append([]string{j.Path, filepath.Join(j.Path, "../../lib")}, system...) {
		allowPath(path, read|unix.LANDLOCK_ACCESS_FS_EXECUTE)
	}
	allowPath(os.DevNull, write)
	if failed != nil {
		return failed
	}
	if _, _, errno := unix.Syscall(unix.SYS_LANDLOCK_RESTRICT_SELF, rules, 0, 0); errno != 0 {
		return fmt.Errorf("apply Landlock rules: %w", errno)
	}
	return nil
}

// refused are the system calls that reach the network or other processes.
var refused = []uint32{
	unix.SYS_SOCKET, unix.SYS_IO_URING_SETUP, unix.SYS_PTRACE, unix.SYS_PROCESS_VM_READV, unix.SYS_PROCESS_VM_WRITEV,
	unix.SYS_PIDFD_GETFD, unix.SYS_KILL, unix.SYS_UNSHARE, unix.SYS_BPF, unix.SYS_KEYCTL,
}

func limitCalls() error {
	arch, known := map[string]uint32{
		"amd64": unix.AUDIT_ARCH_X86_64, "arm64": unix.AUDIT_ARCH_AARCH64, "riscv64": unix.AUDIT_ARCH_RISCV64,
	}[runtime.GOARCH]
	if !known {
		return nil
	}
	const (
		load, equal, atLeast     = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ, unix.BPF_JMP | unix.BPF_JGE
		numberAt, archAt, x32Bit = 0, 4, 1 << 30
	)
	refuse := unix.SockFilter{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EPERM)}
	filter := []unix.SockFilter{
		{Code: load, K: archAt}, {Code: equal, K: arch, Jt: 1}, refuse,
		{Code: load, K: numberAt}, {Code: atLeast, K: x32Bit, Jf: 1}, refuse,
	}
	for _, call := range refused {
		filter = append(filter, unix.SockFilter{Code: equal, K: call, Jf: 1}, refuse)
	}
	filter = append(filter, unix.SockFilter{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ALLOW})
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	_, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&program)))
	if errno != 0 && errno != unix.EINVAL {
		return fmt.Errorf("apply the system call filter: %w", errno)
	}
	return nil
}
