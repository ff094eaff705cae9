package importer

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

// nameRef is a list of names in a nameFile. The empty list is 0.
type nameRef int64

// nameFile keeps lists of names in a temporary file, since a million paths would not fit in memory.
//
// A record is the list before it (8 bytes), the source (4), the lengths of the directory (4) and the name (4), and those.
type nameFile struct {
	file *os.File
	mu   sync.Mutex
	end  int64
}

const recordHead = 20

func newNameFile() (*nameFile, error) {
	file, err := os.CreateTemp("", "apprfs-import-")
	if err != nil {
		return nil, fmt.Errorf("a temporary file cannot be made (%w); set TMPDIR to a directory with room", err)
	}
	return &nameFile{file: file, end: 1}, os.Remove(file.Name())
}

func (f *nameFile) close() {
	if f != nil {
		_ = f.file.Close() // nothing in it is needed any more
	}
}

// add returns a list with one more name.
func (f *nameFile) add(list nameRef, n name) (nameRef, error) {
	record := binary.LittleEndian.AppendUint64(nil, uint64(list))
	for _, number := range []int{n.source.index, len(n.dir), len(n.base)} {
		record = binary.LittleEndian.AppendUint32(record, uint32(number))
	}
	record = append(append(record, n.dir...), n.base...)
	f.mu.Lock()
	defer f.mu.Unlock()
	at := f.end
	if _, err := f.file.WriteAt(record, at); err != nil {
		// It is not wrapped, lest a full TMPDIR pass for a full pool.
		return 0, errors.New(err.Error() + "; set TMPDIR to a directory with room")
	}
	f.end += int64(len(record))
	return nameRef(at), nil
}

func (f *nameFile) addAll(names []name) (list nameRef, err error) {
	for _, n := range names {
		if list, err = f.add(list, n); err != nil {
			return 0, err
		}
	}
	return list, nil
}

// read returns a list in the order in which it was made.
func (f *nameFile) read(list nameRef, sources []*source) (names []name, err error) {
	for head := make([]byte, recordHead); list != 0; list = nameRef(binary.LittleEndian.Uint64(head)) {
		if _, err := f.file.ReadAt(head, int64(list)); err != nil {
			return nil, err
		}
		number := func(at int) int { return int(binary.LittleEndian.Uint32(head[at:])) }
		body := make([]byte, number(12)+number(16))
		if _, err := f.file.ReadAt(body, int64(list)+recordHead); err != nil {
			return nil, err
		}
		names = append(names, name{sources[number(8)], string(body[:number(12)]), string(body[number(12):])})
	}
	slices.Reverse(names)
	return names, nil
}

// linkTable knows all the names of each file that has several. They are imported together, so that they stay one file
// and its room comes free at once.
type linkTable struct {
	mu sync.Mutex
	// lists holds 0 for a file that has been taken.
	lists map[fileID]nameRef
}

// note adds a name, and reports whether it is the file's first.
func (t *linkTable) note(names *nameFile, n name, st *unix.Stat_t) (first bool, err error) {
	if st.Nlink < 2 {
		return true, nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.lists == nil {
		t.lists = map[fileID]nameRef{}
	}
	before := t.lists[idOf(st)]
	t.lists[idOf(st)], err = names.add(before, n)
	return before == 0, err
}

// take returns a file's names once. linked is false for a file that had one name in the survey.
func (t *linkTable) take(id fileID) (list nameRef, linked bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if list, linked = t.lists[id]; linked {
		t.lists[id] = 0
	}
	return list, linked
}
