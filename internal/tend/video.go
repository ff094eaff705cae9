package tend

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"sync"
	"time"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/video/restore"
)

// VideoOptions configure sketches and restored videos.
type VideoOptions struct {
	// FullSketch gives each new sketch all of its 4%, whatever that adds with parity.
	Sketch, FullSketch bool
	// Cache bounds the restored copies in the state directory. With 0 none is made in the background.
	Cache int64
	// InPlace serves a restored copy at the video's own path.
	InPlace bool
}

// VideoHost is what sketching and restoring need of a mount.
type VideoHost struct {
	// Expose makes content a file that ffmpeg can open again. After release, content is no longer read.
	Expose func(content *io.SectionReader) (file *os.File, release func(), err error)
	// Changed says that the names of a file now lead to something else.
	Changed func(meta.Ino)
}

// videoWorker runs one ffmpeg job at a time: restoring before sketching.
type videoWorker struct {
	wake pool.Signal
	// turn holds a token while there is a job. It guards tools, listed and sketchEra.
	turn   chan struct{}
	tools  *restore.Tools
	listed struct {
		era, version uint64
		valid        bool
	}
	sketchEra uint64 // the first era of loss in which lost sketches have not been looked for
	cache     restoredCache

	mu   sync.Mutex
	host *VideoHost
	// giveUp ends the background's job, for someone who waits; restoring is when its restoring began, if that is it.
	giveUp    context.CancelFunc
	restoring time.Time
	// unsketched holds the videos on which ffmpeg has failed. They are tried again by the next mount.
	unsketched map[meta.Ino]string
	missing    error // why ffmpeg cannot be used
}

// startVideo runs before any other worker does.
func (t *Tender) startVideo() {
	v := &t.video
	v.wake, v.turn, v.unsketched = pool.NewSignal(), make(chan struct{}, 1), map[meta.Ino]string{}
	v.cache.load(t.pool.StateDir(), t.opts.Video.Cache)
	t.pool.SetVideoWorker(&pool.VideoWorker{Wake: v.wake, Describe: t.describeVideo})
}

// ServeVideos starts sketching and restoring. It is called once, before Stop.
func (t *Tender) ServeVideos(host VideoHost) {
	t.video.mu.Lock()
	defer t.video.mu.Unlock()
	t.video.host = &host
	t.workers.Go(func() {
		if !t.opts.Manual {
			t.videoLoop()
		}
		<-t.life.Done()
		t.video.turn <- struct{}{} // so that Stop waits for a command's job too
	})
}

// InPlace reports whether restored copies are served at their videos' own paths.
func (t *Tender) InPlace() bool { return t.opts.Video.InPlace }

func (t *Tender) videoLoop() {
	v := &t.video
	for rest := time.Second; ; {
		sleep(t.life, rest, nil)
		select {
		case v.turn <- struct{}{}:
		case <-t.life.Done():
			return
		}
		ctx, cancel := context.WithCancel(t.life)
		v.mu.Lock()
		v.giveUp = cancel
		v.mu.Unlock()
		// Someone who waits for the turn may have come before there was anything to give up.
		err := errBusy
		if t.waiting.Load() == 0 {
			err = t.videoPass(ctx, true)
		}
		<-v.turn
		switch rest = time.Second; {
		case err == nil:
			sleep(t.life, never, v.wake)
		case ctx.Err() == nil && !errors.Is(err, errBusy):
			t.pool.Log.WithError(err).Warn("videos could not be sketched or restored; trying again later")
			rest = 10 * time.Minute
		}
		cancel()
	}
}

var errBusy = errors.New("more urgent work is waiting")

// takeTurn takes over from the background, whose ffmpeg may starve at idle priority. A sketch resumes where it
// was; a restoring does not, so one that is well under way is waited for.
func (t *Tender) takeTurn(ctx context.Context) (release func(), err error) {
	v := &t.video
	v.mu.Lock()
	host := v.host
	if v.giveUp != nil && (v.restoring.IsZero() || time.Since(v.restoring) < time.Minute) {
		v.giveUp()
	}
	v.mu.Unlock()
	if host == nil {
		return nil, errNotMounted
	}
	select {
	case v.turn <- struct{}{}:
		return func() { <-v.turn }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

var errNotMounted = errors.New("the pool is not mounted")

func (t *Tender) settleVideo(ctx context.Context) error {
	release, err := t.takeTurn(ctx)
	if errors.Is(err, errNotMounted) {
		return nil
	} else if err != nil {
		return err
	}
	before := t.pool.Version()
	err = t.videoPass(ctx, false)
	if release(); err == nil && t.pool.Version() != before && t.pool.ReadOnly == "" {
		_, err = t.sortAll(ctx) // sketches leave small stripes
	}
	return err
}

// videoPass does all that is due. Without ffmpeg that is nothing, and status says so.
func (t *Tender) videoPass(ctx context.Context, idle bool) error {
	err := t.dropLostSketches(ctx)
	if err == nil {
		err = t.restoreAll(ctx, idle)
	}
	if err == nil && t.opts.Video.Sketch && t.pool.ReadOnly == "" {
		err = t.sketchAll(ctx, idle)
	}
	if errors.Is(err, restore.ErrNotInstalled) {
		return ctx.Err()
	}
	return err
}

// ffmpeg looks for the tools until it has found them, so that they can be installed without a new mount. The
// caller has the turn.
func (t *Tender) ffmpeg(ctx context.Context, idle bool) (*restore.Tools, error) {
	v := &t.video
	if v.tools == nil {
		found, err := restore.Find(ctx)
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		v.mu.Lock()
		v.tools, v.missing = found, err
		if v.mu.Unlock(); err != nil {
			return nil, err
		}
	}
	tools := *v.tools
	tools.Idle, tools.Memory = idle, t.pool.PictureLimit()
	return &tools, nil
}

// fileReader reads a file of the pool for ffmpeg, and keeps the first failure, which ffmpeg would only blur.
type fileReader struct {
	pool  *pool.Pool
	ino   meta.Ino
	read  func(meta.Ino, []byte, int64) (int, error)
	ahead pool.Stream
	// reached is told how far each read went, if it is not nil.
	reached func(end int64)

	mu     sync.Mutex
	failed error
}

func (r *fileReader) ReadAt(p []byte, off int64) (int, error) {
	r.pool.ReadAhead(&r.ahead, r.ino, off, len(p))
	n, err := r.read(r.ino, p, off)
	if err == nil && n < len(p) {
		err = errMoved
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failed = cmp.Or(r.failed, err); r.reached != nil {
		r.reached(off + int64(n))
	}
	return n, err
}

// withVideo runs fn on the first size bytes that r reads.
func (t *Tender) withVideo(r *fileReader, size int64, container string, fn func(restore.Video) error) error {
	content := io.NewSectionReader(r, 0, size)
	file, release, err := t.video.host.Expose(content)
	if err != nil {
		return err
	}
	err = fn(restore.Video{File: file, Content: content, Container: container})
	release()
	return cmp.Or(r.failed, err)
}

// sketchOf returns what is stored of a video's sketch.
func (t *Tender) sketchOf(ino meta.Ino) (*io.SectionReader, error) {
	size, err := view(t.pool, func(tx *meta.Tx) int64 { return tx.SketchSize(ino) })
	return io.NewSectionReader(&fileReader{pool: t.pool, ino: ino.Sketch(), read: t.pool.ReadExact}, 0, size), err
}
