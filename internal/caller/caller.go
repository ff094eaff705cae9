// Package caller tells which program is behind a FUSE request, for the promises that Linux does not pass on.
// It only reads /proc.
package caller

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"time"
)

// Thread is the id that a request carries. It is 0 for a thread in another PID namespace.
type Thread uint32

// Name returns the thread's command name, or "" if it cannot be seen. A program can choose its name, so nothing may be
// granted by it.
func (t Thread) Name() string {
	name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", t)) // a thread that has gone has no name
	return strings.TrimSuffix(string(name), "\n")
}

// NFSThreads recognises the kernel's NFS server. Its zero value is ready for use.
type NFSThreads struct {
	mu     sync.Mutex
	recent [64]answer
}

type answer struct {
	thread Thread
	nfs    bool
	at     time.Time
}

// Has reports whether t is a thread of the NFS server.
func (n *NFSThreads) Has(t Thread) bool {
	// An id is used again, but hardly this soon.
	const fresh = time.Second
	n.mu.Lock()
	defer n.mu.Unlock()
	a := &n.recent[t%Thread(len(n.recent))]
	if a.thread != t || time.Since(a.at) > fresh {
		*a = answer{t, t.Name() == "nfsd", time.Now()}
	}
	return a.nfs
}
