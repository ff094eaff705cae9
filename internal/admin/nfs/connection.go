package nfs

import (
	"encoding/binary"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coreos/go-systemd/v22/activation"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/caller"
)

const storedName = "fuse"

// KeepConnection has systemd hold a copy of the mount's FUSE descriptor. Should the daemon die, requests then wait for
// its successor. Otherwise they would fail at once, and the NFS server would pass that on as EIO.
func KeepConnection(fd int) error {
	return notify("FDSTORE=1\nFDNAME="+storedName, unix.UnixRights(fd))
}

// DropConnection undoes KeepConnection.
func DropConnection() error { return notify("FDSTOREREMOVE=1\nFDNAME="+storedName, nil) }

// notify is sd_notify with descriptors, which go-systemd cannot send.
func notify(state string, rights []byte) error {
	address := os.Getenv("NOTIFY_SOCKET")
	if !inUnit() || address == "" {
		return nil
	}
	socket, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	return errors.Join(unix.Sendmsg(socket, []byte(state), rights, &unix.SockaddrUnix{Name: address}, 0), unix.Close(socket))
}

// The parts of the FUSE protocol that a refusal needs, from linux/fuse.h.
const (
	requestHeader = 40
	requestID     = 8  // offset of unique
	requestThread = 32 // offset of pid
	replyHeader   = 16
	// idStep is what the kernel adds to the id for each request.
	idStep = 2
	// requestBuffer has room for the largest write.
	requestBuffer = 2 << 20
)

// Orphan is the connection of a daemon that has died. It refuses every request: the NFS server's with ETIMEDOUT, which
// makes a client try again later, and all others as a dead mount does.
type Orphan struct {
	file    *os.File
	fd      int
	closing atomic.Bool
	workers sync.WaitGroup
}

// Adopt starts to answer the connection that systemd has kept, if there is one. Until then, whatever touches the mount
// point hangs. The result may be nil.
func Adopt() *Orphan {
	if !inUnit() {
		return nil
	}
	for _, file := range activation.Files(true) {
		if file.Name() == storedName {
			return adopt(file)
		}
	}
	return nil
}

func adopt(file *os.File) *Orphan {
	o := &Orphan{file: file, fd: int(file.Fd())}
	if unix.SetNonblock(o.fd, true) == nil {
		o.workers.Go(o.refuseNew)
	}
	return o
}

func (o *Orphan) refuseNew() {
	const patience = 50 * time.Millisecond
	request := make([]byte, requestBuffer)
	for first := true; !o.closing.Load(); {
		n, err := unix.Read(o.fd, request)
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(o.fd), Events: unix.POLLIN}}, int(patience.Milliseconds())) // the read tells
			continue
		} else if err != nil || n < requestHeader {
			return // it has been unmounted
		}
		id := binary.NativeEndian.Uint64(request[requestID:])
		switch caller.Thread(binary.NativeEndian.Uint32(request[requestThread:])).Name() {
		case "nfsd", "rpc.mountd":
			o.refuse(id, unix.ETIMEDOUT)
		default:
			o.refuse(id, unix.ENOTCONN)
		}
		// An interrupt has an id of its own kind, which says nothing of how far the ids have got.
		if first && id%idStep == 0 {
			first = false
			o.workers.Go(func() { o.refuseTaken(id) })
		}
	}
}

// refuseTaken answers the requests that the dead daemon had read. Their ids died with it, but lie shortly before the
// first that it left unread, and the kernel ignores an answer to any other.
func (o *Orphan) refuseTaken(firstUnread uint64) {
	const most = 1 << 20
	id := firstUnread
	for range most {
		if id == 0 || o.closing.Load() {
			return
		}
		o.refuse(id, unix.ETIMEDOUT)
		id -= idStep
	}
}

func (o *Orphan) refuse(id uint64, errno unix.Errno) {
	reply := binary.NativeEndian.AppendUint32(nil, replyHeader)
	reply = binary.NativeEndian.AppendUint32(reply, uint32(-int32(errno)))
	reply = binary.NativeEndian.AppendUint64(reply, id)
	_, _ = unix.Write(o.fd, reply) // it fails if nothing waits for this answer
}

// Close leaves the mount dead.
func (o *Orphan) Close() error {
	if o == nil {
		return nil
	}
	o.closing.Store(true)
	o.workers.Wait()
	return errors.Join(DropConnection(), o.file.Close())
}
