// Package s3test runs real S3 servers on loopback for tests and benchmarks, and proxies that make them misbehave.
package s3test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// What every server has.
const (
	Bucket    = "pool"
	AccessKey = "TESTACCESSKEY7Q2M"
	SecretKey = "test-secret-4f9c1d7e"
)

// Isolate leaves this process and its children no AWS settings but the servers' keys.
func Isolate() error {
	var err error
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(name, "AWS_") {
			err = errors.Join(err, os.Unsetenv(name))
		}
	}
	return errors.Join(err, os.Setenv("AWS_ACCESS_KEY_ID", AccessKey), os.Setenv("AWS_SECRET_ACCESS_KEY", SecretKey),
		os.Setenv("AWS_CONFIG_FILE", os.DevNull), os.Setenv("AWS_SHARED_CREDENTIALS_FILE", os.DevNull),
		// An address that lacks an endpoint is then refused, and cannot reach Amazon.
		os.Setenv("AWS_ENDPOINT_URL", "none://"))
}

var isolated = sync.OnceValue(Isolate)

// program installs versitygw, unless it is there.
var program = sync.OnceValues(func() (string, error) {
	module, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", err
	}
	install := exec.Command("make", "-s", "--no-print-directory", "-C", filepath.Dir(string(module)), "s3-server")
	install.Stderr = os.Stderr
	path, err := install.Output()
	if err != nil {
		return "", fmt.Errorf("make s3-server: %w", err)
	}
	return strings.TrimSpace(string(path)), nil
})

// Server is one versitygw process, with an empty bucket.
type Server struct {
	// Host is where it listens, and Dir holds the bucket's objects as files.
	Host, Dir string
	process   *exec.Cmd
	ended     chan struct{}
}

// Launch starts a server whose data is in dir, on a filesystem with extended attributes.
func Launch(dir string) (*Server, error) {
	// On an address of its own, no other test takes its port while it is down.
	spot, err := net.Listen("tcp", fmt.Sprintf("127.%d.%d.%d:0", 1+rand.N(250), rand.N(250), 1+rand.N(250)))
	if err != nil {
		return nil, err
	}
	s := &Server{Host: spot.Addr().String(), Dir: filepath.Join(dir, Bucket)}
	if err := errors.Join(spot.Close(), isolated(), os.MkdirAll(s.Dir, 0o700)); err != nil {
		return nil, err
	}
	return s, s.Start()
}

// New launches a server for the length of a test.
func New(t testing.TB) *Server {
	t.Helper()
	if testing.Short() {
		t.Skip("it needs an S3 server")
	}
	s, err := Launch(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Kill)
	return s
}

// Start brings back a server that was killed, and returns once it listens.
func (s *Server) Start() error {
	path, err := program()
	if err != nil {
		return err
	}
	var output bytes.Buffer
	process, ended := exec.Command(path, "--port", s.Host, "--quiet", "--keep-alive", "posix", filepath.Dir(s.Dir)), make(chan struct{})
	process.Env = []string{"ROOT_ACCESS_KEY=" + AccessKey, "ROOT_SECRET_KEY=" + SecretKey}
	process.Stderr, process.SysProcAttr = &output, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := process.Start(); err != nil {
		return err
	}
	s.process, s.ended = process, ended
	go func() {
		_ = process.Wait() // it only ever ends by failing or being killed
		close(ended)
	}()
	for deadline := time.Now().Add(2 * time.Minute); time.Now().Before(deadline); {
		if conn, err := net.Dial("tcp", s.Host); err == nil {
			return conn.Close()
		}
		select {
		case <-ended:
			return fmt.Errorf("versitygw ended: %s", &output)
		case <-time.After(20 * time.Millisecond):
		}
	}
	s.Kill()
	return errors.New("versitygw does not listen")
}

// Kill ends the server as a crash would.
func (s *Server) Kill() {
	_ = s.process.Process.Kill() // it may have ended already
	<-s.ended
}

// Disk returns the address of a prefix, with further options such as "capacity=1G".
func (s *Server) Disk(prefix string, options ...string) string {
	return address(s.Host, prefix, options)
}

func address(host, prefix string, options []string) string {
	return strings.Join(append([]string{"s3://" + Bucket + "/" + prefix + "?endpoint=http://" + host}, options...), "&")
}
