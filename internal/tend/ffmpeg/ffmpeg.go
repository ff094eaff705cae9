// Package ffmpeg is what the sketch and restored jobs share: finding ffmpeg, and reading a file of the pool for it.
// Both run in one lane, so there is one ffmpeg at a time.
package ffmpeg

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"

	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/mover"
	"github.com/apprfs/apprfs/internal/video/restore"
)

// ErrNotMounted means that there is no Host yet.
var ErrNotMounted = errors.New("the pool is not mounted")

// Host is what sketching and restoring need of a mount.
type Host struct {
	// Changed says that the names of a file now lead to something else.
	Changed func(meta.Ino)
}

// Runner prepares the runs of ffmpeg for one pool.
type Runner struct {
	db     *meta.DB
	files  *content.Reader
	memory int

	mu      sync.Mutex
	host    *Host
	tools   *restore.Tools
	missing error // why ffmpeg cannot be used
}

// New returns a Runner whose pictures may take so much memory.
func New(db *meta.DB, files *content.Reader, memory int) *Runner {
	return &Runner{db: db, files: files, memory: memory}
}

// SetHost says that the pool is mounted.
func (r *Runner) SetHost(host Host) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.host = &host
}

// Host returns nil until the pool is mounted.
func (r *Runner) Host() *Host {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.host
}

// Tools looks for ffmpeg until it has found it, so that it can be installed without a new mount. With idle it will
// run at the lowest priority.
func (r *Runner) Tools(ctx context.Context, idle bool) (*restore.Tools, error) {
	r.mu.Lock()
	found := r.tools
	r.mu.Unlock()
	if found == nil {
		var err error
		found, err = restore.Find(ctx)
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		r.mu.Lock()
		r.tools, r.missing = found, err
		r.mu.Unlock()
		if err != nil {
			return nil, err
		}
	}
	tools := *found
	tools.Idle, tools.Memory = idle, r.memory
	return &tools, nil
}

// Missing says what keeps ffmpeg from being used, without running it.
func (r *Runner) Missing() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := cmp.Or(restore.Installed(), r.missing); err != nil {
		return err.Error()
	}
	return ""
}

// IfInstalled takes it as no failure that ffmpeg is not installed. Status says so.
func IfInstalled(err error) error {
	if errors.Is(err, restore.ErrNotInstalled) {
		return nil
	}
	return err
}

// Reader reads a file of the pool, and keeps the first failure, which others may blur or do without.
type Reader struct {
	// Read may be replaced, and Reached set to learn how far each read went, before the first one.
	Read    func(meta.Ino, []byte, int64) (int, error)
	Reached func(end int64)

	files *content.Reader
	ino   meta.Ino
	ahead content.Stream

	mu     sync.Mutex
	failed error
}

// Open returns a reader of a file's exact bytes.
func (r *Runner) Open(ino meta.Ino) *Reader {
	return &Reader{Read: r.files.ReadExact, files: r.files, ino: ino}
}

// ReadAt fails if the file has become too short.
func (r *Reader) ReadAt(p []byte, off int64) (int, error) {
	r.files.ReadAhead(&r.ahead, r.ino, off, len(p))
	n, err := r.Read(r.ino, p, off)
	if err == nil && n < len(p) {
		err = mover.ErrChanging
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failed = cmp.Or(r.failed, err)
	if r.Reached != nil {
		r.Reached(off + int64(n))
	}
	return n, err
}

// WithVideo runs fn on the first size bytes that from reads.
func WithVideo(from *Reader, size int64, video *meta.Video, fn func(restore.Video) error) error {
	err := fn(restore.Video{Content: io.NewSectionReader(from, 0, size), Container: video.Container, Frames: video.Frames})
	return cmp.Or(from.failed, err)
}

// Sketch returns what is stored of a video's sketch.
func (r *Runner) Sketch(ino meta.Ino) (*io.SectionReader, error) {
	size, err := meta.Read(r.db, func(tx *meta.Tx) int64 { return tx.SketchSize(ino) })
	return io.NewSectionReader(r.Open(ino.Sketch()), 0, size), err
}
