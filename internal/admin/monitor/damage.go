package monitor

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/wake"
)

// maxListed bounds the page, and the reading that its timelines take.
const maxListed = 100

var errEnough = errors.New("the list is full")

// damagedFile is one row of the page.
type damagedFile struct {
	ino  meta.Ino
	Path string
	// State is Approximate or Lost.
	State content.State
	// The rest is known only of an approximate video.
	Seconds, ExactShare float64
	Ranges              []fileinfo.TimeRange
}

// damageList is made when damage is found or changes. A timeline needs frame maps from the disks, and a visit to
// the page must not wake them.
type damageList struct {
	check wake.Signal
	files atomic.Pointer[[]damagedFile]
}

func newDamageList() damageList { return damageList{check: wake.NewSignal()} }

func (l *damageList) keep(life context.Context, w *Watcher) {
	p := w.opts.Daemon.Pool
	type occasion struct {
		era               content.Era
		approximate, lost int64
	}
	var listed occasion
	for {
		select {
		case <-life.Done():
			return
		case <-l.check:
		}
		s := w.status.Load()
		if s == nil {
			continue
		}
		now, began := occasion{p.Losses.Era(), s.Files.Approximate, s.Files.Lost}, time.Now()
		if now.approximate+now.lost == 0 {
			l.files.Store(nil)
			listed = now
		} else if now != listed {
			if files, err := listDamage(life, w); err == nil {
				l.files.Store(&files)
				listed = now
			}
		}
		// A repair changes the era again and again, and needs the disks more.
		select {
		case <-life.Done():
		case <-time.After(min(4*time.Since(began), time.Minute)):
		}
	}
}

func listDamage(ctx context.Context, w *Watcher) (files []damagedFile, err error) {
	err = w.opts.Daemon.Jobs.Census.Damaged(ctx, func(ino meta.Ino, state content.State) error {
		if len(files) == maxListed {
			return errEnough
		}
		files = append(files, damagedFile{ino: ino, State: state})
		return nil
	})
	if err != nil && !errors.Is(err, errEnough) {
		return nil, err
	}
	for i := range files {
		if files[i].State == content.Approximate && ctx.Err() == nil {
			files[i].trace(w.opts.Daemon.Pool)
		}
	}
	return files, ctx.Err()
}

// trace finds a video's timeline. One whose maps cannot be read is listed without.
func (f *damagedFile) trace(p *pool.Pool) {
	info, err := p.Info.Describe(f.ino, true)
	if err != nil || info.ExactShare == nil || len(info.Approximate) == 0 {
		return
	}
	f.ExactShare, f.Ranges, f.Seconds = *info.ExactShare, info.Approximate, info.Approximate[len(info.Approximate)-1].To
	defer p.Store.Hold()()
	var last meta.Located
	err = p.Files.Walk(f.ino, 0, pool.MaxSize, func(l meta.Located) error {
		if l.Kind == meta.Split {
			last = l
		}
		return nil
	})
	if err != nil || last.Kind != meta.Split {
		return
	}
	if frames, err := p.Joiner.FrameMap(last); err == nil {
		for _, group := range frames.Layout().Groups {
			f.Seconds = max(f.Seconds, float64(group.End)/1e6)
		}
	}
}

// named returns the list with the names that the files have now, from the index.
func (l *damageList) named(p *pool.Pool) (files []damagedFile) {
	if listed := l.files.Load(); listed != nil {
		for _, f := range *listed {
			f.Path = p.DB.PathOf(f.ino)
			if f.Path != "" {
				files = append(files, f)
			}
		}
	}
	slices.SortFunc(files, func(a, b damagedFile) int { return strings.Compare(a.Path, b.Path) })
	return files
}
