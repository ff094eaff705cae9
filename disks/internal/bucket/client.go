package bucket

import (
	"context"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"net/http"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// Client reads and writes the objects under one prefix. Names are relative to it.
type Client struct {
	Address
	core        *minio.Core
	credentials *credentials.Credentials
	transport   *transport
	life        context.Context
	end         context.CancelCauseFunc
}

// Connect finds the credentials. It sends nothing to the store.
func Connect(a Address) (c *Client, err error) {
	c = &Client{Address: a, credentials: credentials.New(&keys{profile: a.Profile})}
	if _, err := c.credentials.GetWithContext(nil); err != nil {
		return nil, err
	}
	inner, err := minio.DefaultTransport(a.Secure)
	if err != nil {
		return nil, err
	}
	inner.MaxIdleConnsPerHost, inner.ResponseHeaderTimeout = 64, 0
	c.life, c.end = context.WithCancelCause(context.Background())
	c.transport = &transport{inner: inner, life: c.life, stall: a.Timeout / 3}
	// minio-go's own retries cover neither a body that is cut off nor a server that hangs.
	c.core, err = minio.NewCore(a.Host, &minio.Options{
		Creds: c.credentials, Secure: a.Secure, Region: a.Region, Transport: c.transport, MaxRetries: 1,
	})
	return c, err
}

// ReadAt fills p, and returns fewer bytes only at the end of the object.
func (c *Client) ReadAt(name string, p []byte, off int64) (done int, err error) {
	if len(p) == 0 {
		return 0, nil
	}
	var version string
	err = c.retry("read", name, reachTries, func() error {
		// After a cut it goes on from where it was, unless the object has been replaced.
		for {
			var opts minio.GetObjectOptions
			from := off + int64(done)
			opts.Set("Range", fmt.Sprintf("bytes=%d-%d", from, off+int64(len(p))-1))
			body, info, header, err := c.core.GetObject(c.life, c.Bucket, c.Prefix+name, opts)
			if minio.ToErrorResponse(err).StatusCode == http.StatusRequestedRangeNotSatisfiable {
				return nil
			} else if err != nil {
				return err
			}
			if done > 0 && info.ETag != version {
				done = 0
				_ = body.Close() // nothing was written
				continue
			}
			version = info.ETag
			n, err := readRange(body, header, info.Size, p[done:], from)
			done += n
			return errors.Join(err, body.Close())
		}
	})
	return done, err
}

func readRange(body io.Reader, header http.Header, length int64, p []byte, off int64) (int, error) {
	first, last, size := int64(0), length-1, length
	if text := header.Get("Content-Range"); text != "" && length != 0 {
		if _, err := fmt.Sscanf(text, "bytes %d-%d/%d", &first, &last, &size); err != nil {
			return 0, errNoRanges
		}
	}
	if size == 0 {
		return 0, nil
	} else if first != off || last < first || last+1 < min(size, off+int64(len(p))) {
		return 0, errNoRanges
	}
	n, err := io.ReadFull(body, p[:min(int64(len(p)), last+1-first)])
	if err == nil {
		_, _ = body.Read(make([]byte, 1)) // seeing the end frees the connection
	}
	return n, err
}

// Version names the content of an object: its ETag.
type Version string

// Absent is the version of an object that does not exist.
const Absent Version = "*"

// Get returns a small object. As a probe, it gives up sooner on a store that cannot be reached.
func (c *Client) Get(name string, probe bool) (content []byte, version Version, err error) {
	const limit = 64 << 10
	reach := reachTries
	if probe {
		reach = probeTries
	}
	err = c.retry("read", name, reach, func() error {
		body, info, _, err := c.core.GetObject(c.life, c.Bucket, c.Prefix+name, minio.GetObjectOptions{})
		if err != nil {
			return err
		}
		version = Version(info.ETag)
		content, err = io.ReadAll(io.LimitReader(body, limit))
		return errors.Join(err, body.Close())
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil, Absent, nil
	}
	return content, version, err
}

// Size returns an object's length.
func (c *Client) Size(name string) (size int64, err error) {
	err = c.retry("stat", name, reachTries, func() error {
		info, err := c.core.StatObject(c.life, c.Bucket, c.Prefix+name, minio.StatObjectOptions{})
		size = info.Size
		return err
	})
	return size, err
}

// Terms qualify a put.
type Terms struct {
	Class string
	// Over, if set, is the only version that may be replaced. As a put whose reply is lost is sent again,
	// ErrChanged may also mean that it has succeeded.
	Over Version
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Put stores the parts as one object, durably, whole or not at all.
func (c *Client) Put(name string, terms Terms, parts ...[]byte) error {
	var size int64
	var sum uint32
	for _, part := range parts {
		size += int64(len(part))
		sum = crc32.Update(sum, castagnoli, part)
	}
	// The checksum is signed, and costs far less than the SHA-256 or MD5 of the body.
	opts := minio.PutObjectOptions{StorageClass: terms.Class, DisableContentSha256: true, UserMetadata: map[string]string{
		"X-Amz-Checksum-Crc32c": base64.StdEncoding.EncodeToString(binary.BigEndian.AppendUint32(nil, sum)),
	}}
	if terms.Over == Absent {
		opts.SetMatchETagExcept("*")
	} else if terms.Over != "" {
		opts.SetMatchETag(string(terms.Over))
	}
	put := func() error {
		body := &upload{parts: parts}
		defer body.withdraw()
		_, err := c.core.PutObject(c.life, c.Bucket, c.Prefix+name, body, size, "", "", opts)
		return err
	}
	err := c.retry("write", name, reachTries, put)
	if match := opts.Header()["If-Match"]; errors.Is(err, ErrChanged) && match != nil {
		// Some versions of Ceph RGW match only an ETag without quotes. minio-go has no call for that, but shares the slice.
		match[0] = string(terms.Over)
		err = c.retry("write", name, reachTries, put)
	}
	if terms.Over != "" && errors.Is(err, fs.ErrNotExist) {
		return ErrChanged
	}
	return err
}

// Delete removes an object, if there is one.
func (c *Client) Delete(name string) error {
	err := c.retry("delete", name, reachTries, func() error {
		return c.core.RemoveObject(c.life, c.Bucket, c.Prefix+name, minio.RemoveObjectOptions{})
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// Object is one line of a listing. A name that ends in a slash stands for all those that start with it.
type Object struct {
	Name string
	Size int64
}

// List passes on, a page at a time, the objects whose names start with dir: all of them if deep, else those
// up to the next slash.
func (c *Client) List(dir string, deep bool, each func(page []Object)) error {
	delimiter := "/"
	if deep {
		delimiter = ""
	}
	for token := ""; ; {
		var page minio.ListBucketV2Result
		err := c.retry("list", dir, reachTries, func() (err error) {
			page, err = c.core.ListObjectsV2(c.Bucket, c.Prefix+dir, "", token, delimiter, 0)
			// Any XML passes for an empty listing, a portal's page too.
			if err == nil && (page.Name == "" || page.IsTruncated && page.NextContinuationToken == token) {
				return errNotS3
			}
			return err
		})
		if errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("listing %s: %w", c.Address, errNotS3)
		} else if err != nil {
			return err
		}
		var objects []Object
		for _, o := range page.Contents {
			objects = append(objects, Object{strings.TrimPrefix(o.Key, c.Prefix), o.Size})
		}
		for _, common := range page.CommonPrefixes {
			objects = append(objects, Object{Name: strings.TrimPrefix(common.Prefix, c.Prefix)})
		}
		each(objects)
		if !page.IsTruncated {
			return nil
		}
		token = page.NextContinuationToken
	}
}

// CloseIn abandons the client after a while, or when the function is called.
func (c *Client) CloseIn(grace time.Duration) (now func()) {
	abandon := func() { c.Abandon(errors.New(c.String() + " was closed")) }
	timer := time.AfterFunc(grace, abandon)
	return func() { timer.Stop(); abandon() }
}
