package clips

import (
	"bytes"
	"crypto/sha256"
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// maxCached leaves out large outputs. They are copies of streams, which are quickly made again.
const maxCached = 16 << 20

// result is all that a run of ffmpeg or ffprobe has given.
type result struct {
	Stdout, Stderr []byte
	// Files are the contents of its outputs, in order.
	Files [][]byte
}

// invocation is a run of ffmpeg or ffprobe. Its result depends only on the program, the options and the bytes of the
// inputs, so it is kept under a hash of those, for other tests and later runs.
type invocation struct {
	// entry is the file for the result, or "" if it may not be kept.
	entry   string
	outputs []string
}

// cacheDir is $APPRFS_CLIP_CACHE, or else one for each user, since root's tests may run with another user's $HOME.
// It is "" if there is to be no cache.
func cacheDir() string {
	if dir, set := os.LookupEnv("APPRFS_CLIP_CACHE"); set {
		return dir
	}
	base, err := os.UserCacheDir()
	if err != nil {
		return ""
	}
	return filepath.Join(base, fmt.Sprint("apprfs-test-clips-", os.Geteuid()))
}

// identify takes the arguments that are absolute paths for files.
func identify(tool string, args []string) (invocation, error) {
	path, err := exec.LookPath(tool)
	if err != nil {
		return invocation{}, err
	}
	program, err := os.Stat(path)
	if err != nil {
		return invocation{}, err
	}
	var in invocation
	key := sha256.New()
	fmt.Fprintln(key, path, program.Size(), program.ModTime().UnixNano())
	for i, arg := range args {
		switch isInput := tool == "ffprobe" || i > 0 && args[i-1] == "-i"; {
		case !filepath.IsAbs(arg):
			fmt.Fprintf(key, "option %q\n", arg)
		case onFUSE(filepath.Dir(arg)):
			return invocation{}, nil // how the mount serves a real player is part of the test
		case isInput:
			data, err := os.ReadFile(arg)
			if err != nil {
				return invocation{}, err
			}
			fmt.Fprintf(key, "input %q %x\n", filepath.Ext(arg), sha256.Sum256(data))
		default:
			fmt.Fprintf(key, "output %q\n", filepath.Ext(arg))
			in.outputs = append(in.outputs, arg)
		}
	}
	if dir := cacheDir(); dir != "" {
		in.entry = filepath.Join(dir, fmt.Sprintf("%x", key.Sum(nil)))
	}
	return in, nil
}

func onFUSE(dir string) bool {
	var st unix.Statfs_t
	return unix.Statfs(dir, &st) == nil && st.Type == unix.FUSE_SUPER_MAGIC
}

// recall writes the outputs of an earlier run, if there was one.
func (in invocation) recall() (r result, found bool, err error) {
	data, unread := os.ReadFile(in.entry)
	if unread == nil {
		unread = gob.NewDecoder(bytes.NewReader(data)).Decode(&r)
	}
	found = unread == nil && len(r.Files) == len(in.outputs)
	for i := 0; found && i < len(in.outputs); i++ {
		err = errors.Join(err, os.WriteFile(in.outputs[i], r.Files[i], 0o644))
	}
	return r, found, err
}

// remember keeps the result of a run that has succeeded.
func (in invocation) remember(r result) error {
	if in.entry == "" {
		return nil
	}
	for _, path := range in.outputs {
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		r.Files = append(r.Files, data)
	}
	var encoded bytes.Buffer
	if err := gob.NewEncoder(&encoded).Encode(r); err != nil || encoded.Len() > maxCached {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(in.entry), 0o700); err != nil {
		return err
	}
	// Other tests may be reading or writing the same entry.
	f, err := os.CreateTemp(filepath.Dir(in.entry), "new-")
	if err != nil {
		return err
	}
	_, err = encoded.WriteTo(f)
	if err = errors.Join(err, f.Close()); err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return os.Rename(f.Name(), in.entry)
}
