package main

import (
	"slices"
	"time"
)

// crowd has sixteen readers and four writers each move a twentieth of the size, all at once, on a fresh daemon.
func (w diskWorkload) crowd(a *apprfs) {
	const readers, writers = 16, 4
	if !w.has("crowd") {
		return
	}
	each := w.size() / (readers + writers) / chunk * chunk
	path := func(i int) string { return numbered(w.MountPoint(), "crowd", i) }
	for i := range readers {
		w.Do(func() error { return writeFile(path(i), each, 0) })
	}
	w.cold()
	worst := make([]time.Duration, readers)
	seconds := w.Seconds(func() error {
		return inParallel(readers+writers, func(i int) error {
			if i < readers {
				return readFile(path(i), 0, aligned(chunk), &worst[i])
			}
			return writeFile(path(i), each, 0)
		})
	})
	w.Record("Sixteen readers and four writers, MB/s", rate((readers+writers)*each, seconds))
	w.Record("The same: slowest read, ms", milliseconds(slices.Max(worst)))
	w.Record("The same: peak resident memory, MiB", a.Usage(w.Trial).Peak)
	w.clear("crowd*")
}
