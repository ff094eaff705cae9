package importer

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/control"
)

// Scanning a video means reading through it, so the share of non-key frames is taken from a sample of each drive's:
// the first few, and then one in so many.
const (
	firstSamples = 8
	sampleEvery  = 64
	// smallestVideo spares a seek for each of the files that are too small to matter.
	smallestVideo = 32 << 10
)

// estimate sums up what a dry run would import.
type estimate struct {
	mu     sync.Mutex
	load   control.Load
	videos map[*drive]int
	// sampled is the bytes of the videos that were scanned, and sampledDelta their non-key frames.
	sampled, sampledDelta int64
}

// rehearse is the dry run. It compares as an import would, and asks the daemon whether the rest would fit.
func (im *Import) rehearse(ctx context.Context) error {
	e := &estimate{load: control.Load{Dir: im.target.nearest, Freed: map[string]int64{}}, videos: map[*drive]int{}}
	for _, path := range im.opts.Without {
		if err := im.countAsFree(path, e.load.Freed); err != nil {
			return fmt.Errorf("--without %s: %w", path, err)
		}
	}
	err := im.eachDrive(ctx, func(ctx context.Context, d *drive) error {
		return im.work(ctx, d, im.feedFromWalk, func(w *worker, j job) error { return w.rehearseJob(j, e) })
	})
	if err != nil {
		return err
	}
	if e.sampled > 0 {
		e.load.DeltaBytes = int64(float64(e.load.VideoBytes) * float64(e.sampledDelta) / float64(e.sampled))
	}
	forecast, err := im.target.daemon.Forecast(ctx, e.load)
	if err == nil {
		im.tally.count(func(s *Summary, _ *Progress) { s.Forecast = &forecast })
	}
	return err
}

// countAsFree adds the room of the files under a path, but for the pool's own and those on other filesystems.
func (im *Import) countAsFree(path string, freed map[string]int64) error {
	path, err := disks.Resolve(path)
	if err != nil {
		return err
	} else if err := im.target.fence.checkAbove(path); err != nil {
		return err
	}
	system := im.target.system
	for _, s := range im.sources {
		if system.Within(path, s.resolved) || system.Within(s.resolved, path) {
			return fmt.Errorf("it overlaps the source %s", s.path)
		}
	}
	number := deviceOf(system, path)
	return filepath.WalkDir(path, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		st, err := lstat(unix.AT_FDCWD, path)
		switch {
		case err != nil:
			return err
		case entry.IsDir() && (im.target.fence.holds(st) || deviceOf(system, path) != number):
			return fs.SkipDir
		case st.Nlink == 1:
			freed[number] += allocated(st)
		}
		return nil
	})
}

func (w *worker) rehearseJob(j job, e *estimate) error {
	if j.isDir {
		e.add(func() { e.load.Files++ })
		return nil
	}
	o, err := w.examine(j.names)
	if o == nil {
		w.countDone(j, 0, 0)
		return err
	}
	defer w.release(o)
	present := len(slices.DeleteFunc(slices.Clone(o.placements), func(p placement) bool { return p.copy == nil && p.earlier == nil }))
	if present == 0 {
		if err := e.addContent(w.ctx, o); err != nil {
			return w.fail(o.placements[0].name, err)
		}
		w.tally.count(func(s *Summary, _ *Progress) { s.Bytes += j.size })
	}
	e.add(func() {
		e.load.Files += int64(len(o.placements) - present)
		if w.opts.Move && len(o.placements) == len(j.names) {
			e.load.Freed[o.drive.device] += j.frees
		}
	})
	w.countDone(j, len(o.placements)-present, present)
	return nil
}

func (e *estimate) add(change func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	change()
}

func (e *estimate) addContent(ctx context.Context, o *original) error {
	size, content := dataSize(o.st), readerAt{ctx, o.fd}
	isVideo, isSample := false, false
	if size >= smallestVideo {
		head := make([]byte, classify.SniffLen)
		if _, err := content.ReadAt(head, 0); err != nil {
			return err
		}
		isVideo = classify.Sniff(head)
	}
	e.add(func() {
		e.load.Bytes += size
		if isVideo {
			e.load.VideoBytes += size
			e.videos[o.drive]++
			isSample = e.videos[o.drive] <= firstSamples || e.videos[o.drive]%sampleEvery == 0
		}
	})
	if !isSample {
		return nil
	}
	defer o.stream()()
	frames, err := classify.Scan(content, o.st.Size, nil)
	if err != nil {
		return fmt.Errorf("scanning it: %w", err)
	}
	e.add(func() {
		e.sampled += size
		e.sampledDelta += min(size, frames.DeltaBytes)
	})
	return nil
}

type readerAt struct {
	ctx context.Context
	fd  int
}

func (r readerAt) ReadAt(p []byte, off int64) (done int, err error) {
	for done < len(p) && r.ctx.Err() == nil {
		n, err := again(func() (int, error) { return unix.Pread(r.fd, p[done:], off+int64(done)) })
		if err != nil {
			return done, err
		} else if n == 0 {
			return done, io.EOF
		}
		done += n
	}
	return done, r.ctx.Err()
}
