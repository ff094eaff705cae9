package bucket

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/minio/minio-go/v7"
)

var (
	// ErrChanged means that the condition of a put did not hold.
	ErrChanged = errors.New("the object has changed")
	// ErrUnsupported means that the store does not implement a request.
	ErrUnsupported = errors.New("the store does not implement this")

	errNoRanges = errors.New("the store ignores ranges, or gave another than was asked for")
)

// trouble is a kind of failure, by what to do about it.
type trouble int

const (
	// final failures would only happen again.
	final trouble = iota
	// unreachable and busy stores are tried for a while, and then given up.
	unreachable
	busy
	// A glitch concerns one request. If it lasts, it may concern one object.
	glitch
)

const (
	firstPause = 50 * time.Millisecond
	// The attempts at a glitch, at a store that cannot be reached, and at one that is only being looked for.
	glitchTries, reachTries, probeTries = 10, 6, 2
)

func troubleOf(err error) trouble {
	var reply minio.ErrorResponse
	var network *net.OpError
	switch {
	case errors.As(err, &reply):
	case errors.Is(err, errNoRanges), errors.Is(err, errNoKeys), errors.Is(err, http.ErrSchemeMismatch), errors.As(err, new(*tls.CertificateVerificationError)):
		return final
	case errors.Is(err, errStalled), errors.Is(err, errNotS3), errors.As(err, &network) && network.Op != "read" && network.Op != "write":
		return unreachable
	default:
		return glitch
	}
	switch code, status := reply.Code, reply.StatusCode; {
	case isFull(reply), status == http.StatusNotImplemented:
		return final
	case status == http.StatusServiceUnavailable, status == http.StatusTooManyRequests, strings.HasPrefix(code, "SlowDown"):
		return busy
	case status >= 500, status == http.StatusRequestTimeout, code == "RequestTimeout", code == "BadDigest", code == "IncompleteBody",
		code == "ConditionalRequestConflict", code == "OperationAborted":
		return glitch
	}
	return final
}

// fullWords are how stores say that they take no more, in an error's code or message, in lower case and without
// spaces. S3 has no code for it, so several use AccessDenied or InternalError and explain in the message.
var fullWords = []string{"quota", "storagefull", "insufficientstorage", "storagecap", "storagelimit", "nospaceleft", "diskfull"}

// A quota may also be one of requests or traffic, which deleting does not help.
var trafficWords = []string{"ratelimit", "requestrate", "requestquota", "persecond", "perminute", "bandwidth", "egress", "download"}

func isFull(reply minio.ErrorResponse) bool {
	said := strings.NewReplacer(" ", "", "_", "", "-", "").Replace(strings.ToLower(reply.Code + "." + reply.Message))
	mentions := func(word string) bool { return strings.Contains(said, word) }
	switch {
	case reply.StatusCode == http.StatusInsufficientStorage:
		return true
	case reply.StatusCode == http.StatusTooManyRequests, reply.StatusCode == http.StatusNotFound:
		return false
	case strings.Contains(reply.Code, "Quota"):
		return true
	case reply.Code == "SignatureDoesNotMatch", strings.HasPrefix(reply.Code, "SlowDown"):
		return false // the first may echo a bucket's name
	}
	return slices.ContainsFunc(fullWords, mentions) && !slices.ContainsFunc(trafficWords, mentions)
}

// retry runs attempt until it succeeds or is hopeless, with pauses that double and are jittered. A store that
// stays unreachable or busy is abandoned, so that the calls behind this one fail at once.
func (c *Client) retry(op, name string, reach int, attempt func() error) error {
	var giveUp time.Time
	tries := map[trouble]int{}
	for n := 0; ; n++ {
		began := time.Now()
		if err := c.Err(); err != nil {
			return err
		}
		err := attempt()
		if err == nil {
			return nil
		} else if gone := c.Err(); gone != nil {
			return gone
		}
		if n == 0 {
			// The time that a long transfer took before it broke does not count.
			giveUp = time.Now().Add(c.Timeout - min(time.Since(began), c.transport.stall))
		}
		kind := troubleOf(err)
		tries[kind]++
		longest := time.Second
		if kind == busy {
			longest = c.Timeout / 4
		}
		pause := min(firstPause<<min(n, 16), longest)
		pause = pause/2 + rand.N(pause/2)
		if kind == busy {
			pause = max(pause, min(time.Duration(c.transport.pause.Load()), c.Timeout/2))
		}
		if kind == final || tries[glitch] == glitchTries || tries[unreachable] == reach || time.Until(giveUp) < pause {
			err = c.explain(op, name, err)
			if kind == unreachable || kind == busy {
				c.Abandon(err)
			}
			return err
		}
		select {
		case <-time.After(pause):
		case <-c.life.Done():
		}
	}
}

// explain says what went wrong and what to do. Only a missing key matches fs.ErrNotExist.
func (c *Client) explain(op, name string, err error) error {
	var reply minio.ErrorResponse
	if !errors.As(err, &reply) {
		if request := new(url.Error); errors.As(err, &request) {
			err = request.Err
		}
		if errors.Is(err, errNoKeys) || errors.Is(err, errNoRanges) {
			return fmt.Errorf("%s: %w", c.Address, err)
		} else if errors.Is(err, http.ErrSchemeMismatch) {
			return fmt.Errorf("%[1]s does not speak HTTPS; if it is on a network that you trust, give endpoint=http://%[1]s", c.Host)
		}
		return fmt.Errorf("no usable answer from %s: %s", c.Host, c.redact(err.Error()))
	}
	what := op + " " + Scheme + c.Bucket + "/" + c.Prefix + name
	said := c.redact(reply.Code + ": " + strings.TrimSuffix(reply.Message, "."))
	skew := time.Duration(c.transport.skew.Load()).Round(time.Second)
	switch code, status := reply.Code, reply.StatusCode; {
	case code == "NoSuchKey":
		return fmt.Errorf("%s: %w", what, fs.ErrNotExist)
	case status == http.StatusPreconditionFailed:
		return fmt.Errorf("%s: %w", what, ErrChanged)
	case status == http.StatusNotImplemented:
		return fmt.Errorf("%s: %w (%s)", what, ErrUnsupported, said)
	case isFull(reply):
		return fmt.Errorf("%s: %w (%s)", what, syscall.ENOSPC, said)
	case code == "NoSuchBucket":
		return fmt.Errorf("%s has no bucket %s; check the address, or create the bucket", c.Host, c.Bucket)
	case code == "RequestTimeTooSkewed", status < 500 && skew.Abs() > 15*time.Minute:
		return fmt.Errorf("the clocks of this machine and of %s differ by %v, so it refuses requests; set them right", c.Host, skew.Abs())
	case code == "InvalidAccessKeyId", code == "SignatureDoesNotMatch", code == "ExpiredToken", code == "InvalidToken":
		return fmt.Errorf("%s does not accept the credentials (%s); check the access key and its secret", c.Host, code)
	case code == "AuthorizationHeaderMalformed", code == "PermanentRedirect", code == "InvalidRegion", status/100 == 3:
		return fmt.Errorf("%s does not serve %s in the region %s (%s); add region=%s to the address", c.Host, c.Bucket, c.Region, said,
			c.redact(cmp.Or(reply.Region, "NAME")))
	case code == "AccessDenied":
		return fmt.Errorf("%s: %s denies access; the credentials must allow listing the bucket, and getting, putting and deleting its objects", what, c.Host)
	}
	return fmt.Errorf("%s: %s says %s", what, c.Host, said)
}

// redact makes a server's words fit for a log: it may echo the request.
func (c *Client) redact(text string) string {
	const longest = 300
	value, _ := c.credentials.GetWithContext(nil) // with none, no request was signed
	for _, secret := range []string{value.SecretAccessKey, value.SessionToken, value.AccessKeyID} {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "...")
		}
	}
	text = strings.Join(strings.Fields(text), " ")
	return strings.ToValidUTF8(text[:min(len(text), longest)], "")
}

// Abandon makes every call fail from now on, those under way too.
func (c *Client) Abandon(why error) {
	c.end(why)
	c.transport.inner.CloseIdleConnections()
}

// Err tells why the client was abandoned, if it was.
func (c *Client) Err() error { return context.Cause(c.life) }
