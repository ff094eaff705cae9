package trash

import (
	"crypto/rand"
	"errors"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// A file must come back by a system call, or else inotify would not see it. So the daemon offers it under a random name,
// a ticket, which no listing shows and which only its taker knows. The taker renames that to the real name.
const (
	ticketPrefix = ".apprfs-restore-"
	// offerTime is how long an offer stands if its taker has died.
	offerTime = time.Minute
)

// Reasons why something cannot come back.
var (
	ErrGone  = errors.New("it has left the trash meanwhile")
	ErrMoved = errors.New("its directory has been moved or removed meanwhile")
)

// Offer is the next step on a deleted name's path: the name itself, or a missing directory above it.
type Offer struct {
	Ticket string
	// Private says that it comes back closed to all but its owner, since more users can reach its place than could before.
	Private bool
}

// Offers are those that stand.
type Offers struct {
	bin    *Bin
	update Update

	mu      sync.Mutex
	tickets map[string]*offer
}

type offer struct {
	entry  meta.TrashID
	parent meta.Ino
	// ino is the file, or with isCopy a new directory like the old. The kernel would take the old one for dead while
	// any program is still in it.
	ino    meta.Ino
	isCopy bool
	lapse  *time.Timer
}

// NewOffers returns none yet.
func NewOffers(bin *Bin, update Update) *Offers {
	return &Offers{bin: bin, update: update, tickets: map[string]*offer{}}
}

// step is the part of an entry's path that belongs in one directory.
type step struct {
	entry meta.TrashEntry
	name  string
	// isLast says that it is the entry's own name. was is its inode, which only a directory above may lack.
	isLast bool
	was    *meta.Inode
	// file is the entry's inode.
	file    *meta.Inode
	private bool
}

func stepOf(tx *meta.Tx, id meta.TrashID, parent meta.Ino) (s step, err error) {
	var exists bool
	if s.entry, exists = tx.Trash().Entry(id); exists {
		s.file = restorable(tx, s.entry)
	}
	dir := tx.Inode(parent)
	if s.file == nil {
		return s, ErrGone
	} else if dir == nil || !dir.IsDir() || dir.Links == 0 {
		return s, ErrMoved
	}
	at := placeOf(tx, dir)
	rest, isAbove := strings.CutPrefix(s.entry.Path, at.prefix)
	if !isAbove {
		return s, ErrMoved
	}
	s.name, _, _ = strings.Cut(rest, "/")
	s.isLast, s.was = s.name == rest, s.file
	if !s.isLast {
		s.was = tx.Inode(s.entry.Dirs[len(at.dirs)])
	}
	s.private = s.was != nil && s.was.Type() != syscall.S_IFLNK && s.was.Mode&groupAndOthers != 0 &&
		isMoreExposed(tx, at.dirs, s.entry.Dirs, s.file.UID)
	return s, nil
}

// Make offers the part of an entry's path that belongs in the directory parent.
func (o *Offers) Make(id meta.TrashID, parent meta.Ino) (made Offer, err error) {
	var next offer
	err = o.update(func(tx *meta.Tx) error {
		s, err := stepOf(tx, id, parent)
		if err != nil {
			return err
		}
		made.Private = s.private
		next = offer{entry: id, parent: parent, ino: s.file.Ino, isCopy: !s.isLast || s.entry.IsDir}
		if next.isCopy {
			next.ino = copyDir(tx, s).Ino
			tx.OnSuccess(func() { o.bin.parts.Orphans.Hold(next.ino) })
			o.bin.parts.Orphans.Add(tx, next.ino)
		}
		return nil
	})
	if err != nil {
		return made, err
	}
	made.Ticket = ticketPrefix + rand.Text()
	o.mu.Lock()
	defer o.mu.Unlock()
	o.tickets[made.Ticket] = &next
	next.lapse = time.AfterFunc(offerTime, func() { o.withdraw(made.Ticket) })
	return made, nil
}

// copyDir makes a directory with no name. If nothing is known of the old one, it is for the file's owner alone.
func copyDir(tx *meta.Tx, s step) *meta.Inode {
	now := meta.Now()
	dir := &meta.Inode{Mode: syscall.S_IFDIR | 0o700, UID: s.file.UID, GID: s.file.GID, Atime: now, Mtime: now, Ctime: now, Btime: now}
	tx.NewInode(dir)
	if was := s.was; was != nil {
		dir.Mode, dir.UID, dir.GID = was.Mode, was.UID, was.GID
		dir.Atime, dir.Mtime = was.Atime, was.Mtime
		for _, name := range tx.Xattrs(was) {
			tx.PutXattr(dir, name, tx.Xattr(was, name))
		}
		tx.PutInode(dir)
	}
	return dir
}

func (o *Offers) withdraw(ticket string) {
	o.mu.Lock()
	standing := o.tickets[ticket]
	delete(o.tickets, ticket)
	o.mu.Unlock()
	if standing == nil {
		return
	}
	standing.lapse.Stop()
	if standing.isCopy {
		o.bin.parts.Orphans.Forget(standing.ino, 1)
	}
}

func (o *Offers) find(parent meta.Ino, ticket string) *offer {
	if !strings.HasPrefix(ticket, ticketPrefix) {
		return nil
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if standing := o.tickets[ticket]; standing != nil && standing.parent == parent {
		return standing
	}
	return nil
}

// Lookup returns the inode that is offered under a name, if one is.
func (o *Offers) Lookup(parent meta.Ino, name string) (ino meta.Ino, offered bool) {
	if standing := o.find(parent, name); standing != nil {
		return standing.ino, true
	}
	return 0, false
}

// Take ends an offer, if tx succeeds. It returns the inode, which the caller links under the name and puts.
func (o *Offers) Take(tx *meta.Tx, parent meta.Ino, ticket string) (n *meta.Inode, name string, private bool, err error) {
	standing := o.find(parent, ticket)
	if standing == nil {
		return nil, "", false, ErrGone
	}
	s, err := stepOf(tx, standing.entry, parent)
	if err != nil {
		return nil, "", false, err
	} else if n = tx.Inode(standing.ino); n == nil || standing.isCopy != (!s.isLast || s.entry.IsDir) {
		return nil, "", false, ErrMoved
	}
	if hold, held := tx.Trash().HoldOn(s.was); held && standing.isCopy {
		old, _ := tx.Trash().Entry(hold.By)
		old.Restored = true
		tx.Trash().Update(old)
	} else if !standing.isCopy {
		tx.Trash().Remove(s.entry)
		o.bin.noteTotals(tx)
	}
	tx.OnSuccess(func() { o.withdraw(ticket) })
	return n, s.name, s.private, nil
}
