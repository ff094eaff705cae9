package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"golang.org/x/sync/errgroup"

	"github.com/apprfs/apprfs/internal/testkit/s3test"
)

const (
	// objectSize is that of a full shard.
	objectSize = 4 * mib
	// streams is how many objects are on their way to or from each server.
	streams = 2
)

// measurePlain uses minio-go as its examples do, with the default options, and throws away what it reads.
func measurePlain(hosts []string, write, read *sample) (err error) {
	ctx := context.Background()
	write.plain, err = eachObject(hosts, write.raw, func(c *minio.Client, name string, _ []byte) error {
		_, err := c.PutObject(ctx, s3test.Bucket, name, bytes.NewReader(noise), objectSize, minio.PutObjectOptions{})
		return err
	})
	if err != nil {
		return err
	}
	read.plain, err = eachObject(hosts, read.raw, func(c *minio.Client, name string, buf []byte) error {
		object, err := c.GetObject(ctx, s3test.Bucket, name, minio.GetObjectOptions{})
		if err != nil {
			return err
		}
		// The wrapper keeps io.Discard from choosing reads of 8 KiB, in place of io.Copy's usual 32.
		_, err = io.CopyBuffer(struct{ io.Writer }{io.Discard}, object, buf[:32<<10])
		return errors.Join(err, object.Close())
	})
	return err
}

// measureTuned uses minio-go at its fastest: with no hash of the body, and reading each object in one call.
func measureTuned(hosts []string, write, read *sample) (err error) {
	ctx := context.Background()
	write.tuned, err = eachObject(hosts, write.raw, func(c *minio.Client, name string, _ []byte) error {
		_, err := c.PutObject(ctx, s3test.Bucket, name, bytes.NewReader(noise), objectSize, minio.PutObjectOptions{DisableContentSha256: true})
		return err
	})
	if err != nil {
		return err
	}
	read.tuned, err = eachObject(hosts, read.raw, func(c *minio.Client, name string, buf []byte) error {
		body, _, _, err := minio.Core{Client: c}.GetObject(ctx, s3test.Bucket, name, minio.GetObjectOptions{})
		if err != nil {
			return err
		}
		_, err = io.ReadFull(body, buf)
		return errors.Join(err, body.Close())
	})
	return err
}

// eachObject deals objects of so many bytes in all to the servers, and returns the time until the last is done.
func eachObject(hosts []string, total int64, move func(c *minio.Client, name string, buf []byte) error) (time.Duration, error) {
	var group errgroup.Group
	began, workers := time.Now(), streams*len(hosts)
	for i, host := range hosts {
		c, err := minio.New(host, &minio.Options{Creds: credentials.NewEnvAWS(), Region: "us-east-1"})
		if err != nil {
			return 0, errors.Join(err, group.Wait())
		}
		for stream := range streams {
			group.Go(func() (err error) {
				buf := make([]byte, objectSize)
				for n := i + stream*len(hosts); n < int(total/objectSize) && err == nil; n += workers {
					err = move(c, fmt.Sprint("plain/", n), buf)
				}
				return err
			})
		}
	}
	err := group.Wait()
	return time.Since(began), err
}
