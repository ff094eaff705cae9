package pooltest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// model applies each operation to a pool and to a plain directory.
type model struct {
	*Rig
	rng   *rand.Rand
	dir   string
	video []byte
	stop  func()
}

func (m *model) name() string {
	return path.Join([]string{".", ".", "a", "b", "a/b"}[m.rng.IntN(5)], []string{"a", "b", "c", "d", "e"}[m.rng.IntN(5)])
}

func (m *model) plain(name string) string { return filepath.Join(m.dir, name) }

// length is mostly small, and sometimes several stripes.
func (m *model) length() int64 { return 1 + m.rng.Int64N(1<<(4+m.rng.IntN(17))) }

func (m *model) parent(name string) (meta.Ino, error) {
	dir, err := m.Find(path.Dir(name))
	if err != nil {
		return 0, err
	}
	return dir.Ino, nil
}

func (m *model) isFile(name string) bool {
	info, err := os.Lstat(m.plain(name))
	return err == nil && info.Mode().IsRegular()
}

// withFile runs the pool's and the directory's form of an operation on an existing regular file.
func (m *model) withFile(name string, ours func(meta.Ino) error, theirs func(*os.File) error) (got, want error) {
	if !m.isFile(name) {
		return nil, nil
	}
	f, err := os.OpenFile(m.plain(name), os.O_RDWR, 0)
	m.Must(err)
	return ours(m.Ino(name)), errors.Join(theirs(f), f.Close())
}

func (m *model) make(name string, mode uint32) error {
	dir, err := m.parent(name)
	if err == nil {
		_, err = m.Pool.Make(dir, path.Base(name), pool.Node{Mode: mode})
	}
	return err
}

func (m *model) write(name string, data []byte, off int64) (got, want error) {
	return m.withFile(name,
		func(ino meta.Ino) error { _, err := m.Pool.WriteAt(ino, data, off, 0); return err },
		func(f *os.File) error { _, err := f.WriteAt(data, off); return err })
}

func (m *model) truncate(name string, size int64) (got, want error) {
	return m.withFile(name,
		func(ino meta.Ino) error { _, err := m.Pool.SetAttr(ino, pool.Change{Size: &size}); return err },
		func(f *os.File) error { return f.Truncate(size) })
}

func (m *model) clone(name, from string, off, length int64) (got, want error) {
	if !m.isFile(name) || !m.isFile(from) || m.Ino(name) == m.Ino(from) {
		return nil, nil
	}
	source, err := os.ReadFile(m.plain(from))
	if m.Must(err); len(source) == 0 {
		return nil, nil
	}
	start := off % int64(len(source))
	to := []int64{start, off}[m.rng.IntN(2)]
	source = source[start:min(start+length, int64(len(source)))]
	return m.withFile(name, func(ino meta.Ino) (err error) {
		var n int64
		for done := int64(0); done < int64(len(source)) && err == nil; done += n {
			n, err = m.Pool.Clone(m.Ino(from), start+done, ino, to+done, int64(len(source))-done)
		}
		return err
	}, func(f *os.File) error { _, err := f.WriteAt(source, to); return err })
}

func (m *model) step() (what string, got, want error) {
	name, other, off, length := m.name(), m.name(), m.length()-1, m.length()
	dir, noDir := m.parent(name)
	otherDir, noOtherDir := m.parent(other)
	op := m.rng.IntN(20)
	switch got = noDir; op {
	case 0, 1, 2:
		got, want = m.make(name, syscall.S_IFREG|0o644), unix.Mknod(m.plain(name), syscall.S_IFREG|0o644, 0)
	case 3:
		got, want = m.make(name, syscall.S_IFDIR|0o755), os.Mkdir(m.plain(name), 0o755)
	case 4, 5, 6, 7, 8:
		got, want = m.write(name, Noise(m.rng.Uint64(), int(length)), off)
	case 9, 10:
		if got, want = m.truncate(name, 0); got == nil {
			got, want = m.write(name, m.video, 0)
		}
	case 11:
		got, want = m.truncate(name, off)
	case 12:
		got, want = m.withFile(name, func(ino meta.Ino) error { return m.Pool.Zero(ino, off, length, false) }, func(f *os.File) error {
			return unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, length)
		})
	case 13, 14:
		got, want = m.clone(name, other, off*int64(m.rng.IntN(2)), length*8)
	case 15, 16:
		mode := pool.RenameMode(m.rng.IntN(3))
		flags := []uint{pool.Replace: 0, pool.NoReplace: unix.RENAME_NOREPLACE, pool.Exchange: unix.RENAME_EXCHANGE}[mode]
		if got = errors.Join(noDir, noOtherDir); got == nil {
			got = m.Pool.Rename(dir, path.Base(name), otherDir, path.Base(other), mode)
		}
		want = unix.Renameat2(unix.AT_FDCWD, m.plain(name), unix.AT_FDCWD, m.plain(other), flags)
	case 17:
		n, err := m.Find(other)
		if got = errors.Join(got, err); got == nil {
			_, got = m.Pool.Link(n.Ino, dir, path.Base(name))
		}
		want = os.Link(m.plain(other), m.plain(name))
	case 18:
		isDir := m.rng.IntN(3) == 0
		if got == nil {
			got = m.Pool.Remove(dir, path.Base(name), isDir)
		}
		want = map[bool]func(string) error{true: unix.Rmdir, false: unix.Unlink}[isDir](m.plain(name))
	case 19:
		got = m.Pool.Commit()
	}
	return fmt.Sprintf("operation %d on %s and %s at %d for %d", op, name, other, off, length), got, want
}

func (m *model) compare(name string) {
	m.T.Helper()
	n, err := m.Find(name)
	var st unix.Stat_t
	m.Must(errors.Join(err, unix.Lstat(m.plain(name), &st)))
	if n.Type() != st.Mode&syscall.S_IFMT || uint64(n.Links) != uint64(st.Nlink) { //nolint:unconvert // it is narrower on arm64
		m.T.Fatalf("%s is %+v, want %+v", name, n, st)
	}
	if n.Links == 1 && m.Pool.DB.PathOf(n.Ino) != name {
		m.T.Fatalf("%s thinks that it is at %s", name, m.Pool.DB.PathOf(n.Ino))
	}
	if n.IsFile() {
		want, err := os.ReadFile(m.plain(name))
		m.Must(err)
		m.WantExact(name, want)
		m.compareHoles(n, want)
		return
	}
	var got, want []string
	m.Must(m.Pool.ReadDir(n.Ino, 0, false, func(e meta.Entry, _ *meta.Inode) bool { got = append(got, e.Name); return true }))
	entries, err := os.ReadDir(m.plain(name))
	m.Must(err)
	for _, e := range entries {
		want = append(want, e.Name())
		m.compare(path.Join(name, e.Name()))
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		m.T.Fatalf("%s lists %q, want %q", name, got, want)
	}
}

// compareHoles checks that holes hold only zeros, and that the tiers hold all the rest.
func (m *model) compareHoles(n *meta.Inode, content []byte) {
	m.T.Helper()
	var data, inTiers int64
	for at := int64(0); at < n.Size; {
		start, err := m.Pool.Seek(n.Ino, at, true)
		end := n.Size
		if errors.Is(err, pool.ErrNoData) {
			start, err = n.Size, nil
		} else if err == nil {
			end, err = m.Pool.Seek(n.Ino, start, false)
		}
		if m.Must(err); len(bytes.Trim(content[at:start], "\x00")) > 0 {
			m.T.Fatalf("the hole from %d to %d has data", at, start)
		}
		data, at = data+end-start, end
	}
	info, err := m.Pool.Info.Describe(n.Ino, false)
	m.Must(err)
	for _, tier := range info.Tiers {
		inTiers += tier.Bytes
	}
	if inTiers != data {
		m.T.Fatalf("the tiers hold %d bytes of a file with %d", inTiers, data)
	}
}

// start opens the pool and keeps its background work busy.
func (m *model) start() {
	m.Open()
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
			if err := m.Jobs.Settle(ctx); err != nil && ctx.Err() == nil {
				m.T.Errorf("settle: %v", err)
			}
		}
	})
	m.stop = func() { cancel(); wg.Wait() }
}

func TestModel(t *testing.T) {
	video := smallVideo(t)
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			dir, err := os.MkdirTemp("/dev/shm", "apprfs-model-") //nolint:usetesting // tmpfs counts links as we do
			m := &model{Rig: New(t, 4+int(seed), 64<<20), rng: rand.New(rand.NewPCG(seed, 0)), dir: dir, video: video}
			m.Must(err)
			t.Cleanup(func() { m.stop(); m.Must(errors.Join(m.TryClose(), os.RemoveAll(dir))) })
			m.Options.Manual, m.JobOptions.Manual, m.JobOptions.Quiet = false, false, time.Millisecond
			m.Options.StateRoot = filepath.Join(dir, "state")
			if seed == 1 {
				m.Options.Trash, m.Options.TrashTime = pool.On, time.Hour
			}
			m.dir = filepath.Join(dir, "plain")
			m.Must(os.Mkdir(m.dir, 0o755))
			m.start()
			for i := 1; i <= 2000; i++ {
				if what, got, want := m.step(); (got == nil) != (want == nil) {
					t.Fatalf("step %d, %s: the pool gave %v and the directory %v", i, what, got, want)
				}
				if i%50 == 0 {
					m.compare(".")
				}
				if i%400 == 0 {
					m.stop()
					if m.Close(); i%800 == 0 {
						m.Must(os.RemoveAll(m.Options.StateRoot))
					}
					m.start()
					m.compare(".")
				}
			}
			m.stop()
			m.Settle()
			m.compare(".")
			wantTidy(m.Rig)
			m.emptyOut(".")
			m.Must(m.Jobs.EmptyTrash(t.Context(), false))
			m.Settle()
			m.Must(m.Pool.DB.View(func(tx *meta.Tx) error {
				if c := tx.Counters(); c.Inodes != 1 || c.Inline != 0 || c.Tiers != [meta.Tiers]meta.TierSize{} || len(tx.Jobs(0, 1)) > 0 {
					return fmt.Errorf("an empty pool still counts %+v", c)
				}
				return nil
			}))
			wantTidy(m.Rig)
		})
	}
}

func (m *model) emptyOut(dir string) {
	entries, err := os.ReadDir(m.plain(dir))
	m.Must(err)
	for _, e := range entries {
		if e.IsDir() {
			m.emptyOut(path.Join(dir, e.Name()))
		}
		m.Must(m.Pool.Remove(m.Ino(dir), e.Name(), e.IsDir()))
	}
}

// Several programs each own a file, and sync and check it while the others fill the same stripes and a disk goes.
func TestConcurrentWritersAndReaders(t *testing.T) {
	m := &model{Rig: New(t, 6, 64<<20)}
	m.Options.Manual, m.JobOptions.Manual, m.JobOptions.Quiet = false, false, time.Millisecond
	m.start()
	defer func() { m.stop() }()
	var wg sync.WaitGroup
	for worker := range uint64(4) {
		name := fmt.Sprint("file", worker)
		m.Write(name, nil)
		wg.Go(func() {
			rng, ino, want := rand.New(rand.NewPCG(worker, 1)), m.Ino(name), []byte{}
			for i := range 60 {
				data, off := Noise(rng.Uint64(), 1+rng.IntN(200_000)), rng.IntN(1<<20)
				want = overlay(want, off, data)
				_, err := m.Pool.WriteAt(ino, data, int64(off), 0)
				if i%7 == 0 {
					err = errors.Join(err, m.Pool.Commit())
				}
				if worker == 0 && i == 30 {
					m.Rack.Pull("/d3")
				}
				if got, unread := m.Read(name); errors.Join(err, unread) != nil || !bytes.Equal(got, want) {
					t.Errorf("%s is wrong after write %d: %v", name, i, errors.Join(err, unread))
					return
				}
			}
		})
	}
	wg.Wait()
}
