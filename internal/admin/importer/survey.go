package importer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

// largeShare makes a file large from this part of its drive on, and so bounds how many are.
const largeShare = 256

// largeFile is one that may not fit once the drives have filled up.
type largeFile struct {
	name
	size int64
}

// survey counts the work, finds hard links and large files, and clears away the unfinished copies of an earlier run.
func (im *Import) survey(ctx context.Context) error {
	im.tally.count(func(_ *Summary, p *Progress) { p.Surveying = true })
	defer im.tally.count(func(_ *Summary, p *Progress) { p.Surveying = false })
	err := im.eachDrive(ctx, func(ctx context.Context, d *drive) error {
		for _, s := range d.sources {
			if err := im.surveySource(ctx, s); err != nil {
				return err
			}
		}
		slices.SortStableFunc(d.large, func(a, b largeFile) int { return cmp.Compare(b.size, a.size) })
		return nil
	})
	if err != nil {
		return err
	}
	return im.refuseBareSources()
}

func (im *Import) surveySource(ctx context.Context, s *source) error {
	w := walker{im: im, source: s}
	w.skip = func(_ name, err error) {
		s.hasOwn = s.hasOwn || errors.Is(err, errOwn)
		s.hasOther = s.hasOther || !errors.Is(err, errOwn)
	}
	w.enter = func(dir name, l *level) error {
		s.hasOther = s.hasOther || dir.dir != "" && isEmpty(l.sources[s.index])
		if isFirst := slices.Max(append([]int{noFD}, l.sources[:s.index]...)) == noFD; isFirst && l.dest != noFD && !im.opts.DryRun {
			removeDrafts(l.dest)
		}
		return nil
	}
	w.file = func(n name, st *unix.Stat_t) error {
		s.hasOther = true
		first, err := im.links.note(im.names, n, st)
		im.tally.count(func(_ *Summary, p *Progress) {
			p.TotalFiles++
			if first {
				p.TotalBytes += dataSize(st)
			}
		})
		// Clones and filesystems without a size could make the list longer.
		if d := s.drive; first && im.opts.Move && d.shared && allocated(st) > d.size/largeShare && len(d.large) < largeShare {
			d.large = append(d.large, largeFile{n, allocated(st)})
		}
		return err
	}
	return w.run(ctx)
}

// removeDrafts leaves what it cannot remove, which harms nothing.
func removeDrafts(dir int) {
	_ = eachEntry(dir, func(base string, _ bool) error {
		if isDraft(base) {
			_ = unix.Unlinkat(dir, base, 0)
		}
		return nil
	})
}

// refuseBareSources fails for a source that holds nothing but parts of the pool, unless an import has emptied it.
func (im *Import) refuseBareSources() error {
	// The record of earlier runs is lost with the state directory.
	resumed := im.target.root != noFD && !isEmpty(im.target.root) &&
		slices.ContainsFunc(im.sources, func(s *source) bool { return s.hasOther })
	for _, s := range im.sources {
		if s.hasOwn && !s.hasOther && !resumed && !im.target.wasMovedFrom(s) {
			return fmt.Errorf("%s cannot be imported: it holds nothing but the pool's own directories; leave it out", s.path)
		}
	}
	return nil
}
