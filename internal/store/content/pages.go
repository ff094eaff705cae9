package content

import (
	"sync"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// PageCache stands for the kernel's cache of the files' bytes. The zero value has no kernel, and drops nothing.
type PageCache struct {
	mu   sync.Mutex
	drop func(meta.Ino)
}

// Attach names the function that drops a file's pages, or with nil says that the mount is gone.
func (c *PageCache) Attach(drop func(meta.Ino)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drop = drop
}

// Drop makes the kernel read a file again. It waits for reads under way, so call it with no lock held.
func (c *PageCache) Drop(ino meta.Ino) {
	c.mu.Lock()
	drop := c.drop
	c.mu.Unlock()
	if drop != nil {
		drop(ino)
	}
}
