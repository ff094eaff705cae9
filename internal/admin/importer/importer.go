// Package importer merges directory trees into a mounted pool, and may move them there in place.
//
// It writes through the mount like any other program, so the kernel's caches and inotify see all that it does. It asks
// the daemon only where the pool is kept, whether files would fit, and to read copies back.
//
// Nothing but the two trees says how far an import has come, so it can be stopped at any moment and run again:
//
//   - A copy gets its name only when it is whole, with all its attributes.
//   - A name that the pool already has is compared, and never overwritten.
//   - A source is removed only after its copy has been made durable, read back from the disks and compared.
//   - A directory carries its final times in an attribute until all its files are in.
package importer

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/apprfs/apprfs/internal/digest"
)

// copiers is how many files of one drive are copied at once. Only one of them is a large one.
const copiers = 3

// Options say what to import.
type Options struct {
	// Sources are merged in this order: the first to have a directory gives it its attributes.
	Sources []string
	// Dir is in a mounted pool. It is made if it is absent.
	Dir string
	// Move removes each source file once it is safe in the pool.
	Move bool
	// DryRun changes nothing, and adds a forecast to the summary.
	DryRun bool
	// Without are files and trees whose room a dry run counts as free.
	Without []string
	// Found is told of each name that is not imported, by one goroutine at a time.
	Found func(Finding)
}

// Import is one run.
type Import struct {
	opts    Options
	target  *target
	sources []*source
	drives  []*drive
	seed    digest.Seed

	names *nameFile
	links linkTable
	tally tally

	// twinMu lets one goroutine at a time work on a name that several sources have.
	twinMu sync.Mutex
	// dirMu lets one goroutine at a time make a directory, so that none finds it half made.
	dirMu sync.Mutex
}

// New checks the sources and the pool, and changes nothing. The caller closes the Import.
func New(ctx context.Context, opts Options) (_ *Import, err error) {
	im := &Import{opts: opts, seed: digest.Seed(rand.Uint64()), tally: tally{found: opts.Found}}
	defer func() {
		if err != nil {
			im.Close()
		}
	}()
	if _, err := os.Stat("/proc/self/fd"); err != nil {
		return nil, fmt.Errorf("an import needs /proc: %w", err)
	} else if im.target, err = findTarget(ctx, opts.Dir, opts.DryRun); err != nil {
		return nil, err
	} else if err := im.openSources(); err != nil {
		return nil, err
	}
	im.names, err = newNameFile()
	return im, err
}

// Close releases what New has opened.
func (im *Import) Close() {
	for _, s := range im.sources {
		closeFD(s.root)
	}
	if im.target != nil {
		closeFD(im.target.root)
	}
	im.names.close()
}

// Progress may be called while Run is at work.
func (im *Import) Progress() Progress { return im.tally.progress() }

// Run does the import. Names that it leaves out are findings, and no error.
func (im *Import) Run(ctx context.Context) (Summary, error) {
	err := im.run(ctx)
	return im.tally.summary(), err
}

func (im *Import) run(ctx context.Context) error {
	if !im.opts.DryRun {
		// An abstract socket is a lock that no crash leaves behind.
		lock, err := net.Listen("unix", "@"+im.target.daemon.Mount.Source+"-import")
		if err != nil {
			return fmt.Errorf("another import into this pool is running; wait for it to end (%w)", err)
		}
		defer lock.Close() //nolint:errcheck // it carries no data
	}
	if err := im.survey(ctx); err != nil {
		return err
	} else if im.opts.DryRun {
		return im.rehearse(ctx)
	} else if err := im.target.makeRoot(); err != nil {
		return err
	}
	if im.opts.Move {
		im.target.recordSources(im.sources)
	}
	if err := im.transferAll(ctx); err != nil {
		return errors.Join(err, im.target.sync())
	}
	return im.finish(ctx)
}

// eachDrive runs fn for all drives side by side.
func (im *Import) eachDrive(ctx context.Context, fn func(context.Context, *drive) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, d := range im.drives {
		group.Go(func() error { return fn(ctx, d) })
	}
	return group.Wait()
}
