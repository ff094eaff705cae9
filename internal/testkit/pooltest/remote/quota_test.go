package remote_test

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/testkit/pooltest"
	"github.com/apprfs/apprfs/internal/testkit/s3test"
)

// used returns the bytes below a key's prefix. The caller holds mu.
func (s *store) used(key string) (bytes int) {
	prefix, _, _ := strings.Cut(key, "/")
	for name, object := range s.objects {
		if strings.HasPrefix(name, prefix+"/") {
			bytes += len(object)
		}
	}
	return bytes
}

func (s *store) setQuota(bytes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.quota = bytes
}

func refusal(status int, code, message string) s3test.Hook {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.WriteHeader(status)
		fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%s</Message></Error>", code, message)
	}
}

func TestAQuotaMakesADiskFullAndDeletingFreesIt(t *testing.T) {
	for name, overQuota := range map[string]s3test.Hook{
		"in the code":    refusal(400, "XMinioAdminBucketQuotaExceeded", ""),
		"as a denial":    refusal(403, "AccessDenied", "Forbidden: Bucket size quota is reached"),
		"as a cap":       refusal(403, "AccessDenied", "Cannot upload files, storage cap exceeded."),
		"as a breakdown": refusal(500, "InternalError", "write: no space left on device"),
	} {
		t.Run(name, func(t *testing.T) {
			s := newStore(t)
			s.quota, s.overQuota = 8<<20, overQuota
			paths := s.door(t).disks("lease=10m", "a", "b", "c")
			r, data := mounted(t, paths), pooltest.Noise(1, 1<<20)
			add := func(name string) error { return errors.Join(r.TryWrite(name, data), r.Pool.Commit()) }
			var err error
			files := 0
			for ; err == nil && files < 100; files++ {
				err = add(fmt.Sprint(files))
			}
			status, unknown := control.StatusOf(r.Pool, r.Jobs)
			r.Must(unknown)
			if !errors.Is(err, syscall.ENOSPC) || status.FreeBytes > 0 || status.State == control.Healthy || r.Pool.Store.Writable() < 3 {
				t.Fatalf("after %d files: %v; status: %+v", files, err, status)
			}
			r.Remove("0")
			r.Remove("1")
			r.Close()

			r = mounted(t, paths)
			r.WantExact(fmt.Sprint(files-1), data)
			if _, err := r.Find("0"); err == nil || r.Pool.Available().Total > 16<<20 {
				t.Fatalf("after a remount the deleted file gives %v, and df shows %+v", err, r.Pool.Available())
			}
			s.setQuota(100 << 20)
			for i := range 4 {
				r.Must(add(fmt.Sprint("more", i)))
			}
		})
	}
}
