package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"golang.org/x/sync/errgroup"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
	"github.com/apprfs/apprfs/internal/testkit/s3test"
)

const (
	// objectSize is that of a full shard.
	objectSize = 4 << 20
	// streams is how many objects are on their way to or from each server.
	streams = 2
)

// transfer moves one object. buf has its size.
type transfer func(c *minio.Client, name string, buf []byte) error

// s3Client is a way to use minio-go.
type s3Client struct {
	name     string
	put, get transfer
}

func putWith(options minio.PutObjectOptions) transfer {
	return func(c *minio.Client, name string, buf []byte) error {
		_, err := c.PutObject(context.Background(), s3test.Bucket, name, bytes.NewReader(buf), objectSize, options)
		return err
	}
}

// plainMinio does as the library's examples do, with the default options, and throws away what it reads.
var plainMinio = s3Client{"Plain minio-go", putWith(minio.PutObjectOptions{}), func(c *minio.Client, name string, buf []byte) error {
	object, err := c.GetObject(context.Background(), s3test.Bucket, name, minio.GetObjectOptions{})
	if err != nil {
		return err
	}
	// The wrapper keeps io.Discard from choosing reads of 8 KiB, in place of io.Copy's usual 32.
	_, err = io.CopyBuffer(struct{ io.Writer }{io.Discard}, object, buf[:32<<10])
	return errors.Join(err, object.Close())
}}

// tunedMinio is the library at its fastest: it hashes no body, and reads each object in one call.
var tunedMinio = s3Client{"Tuned minio-go", putWith(minio.PutObjectOptions{DisableContentSha256: true}), func(c *minio.Client, name string, buf []byte) error {
	body, _, _, err := minio.Core{Client: c}.GetObject(context.Background(), s3test.Bucket, name, minio.GetObjectOptions{})
	if err != nil {
		return err
	}
	_, err = io.ReadFull(body, buf)
	return errors.Join(err, body.Close())
}}

// eachObject returns a step that deals objects of so many bytes in all to the servers.
func eachObject(hosts []string, total int64, move transfer) rig.Step {
	workers := streams * len(hosts)
	var buffers [][]byte // filled beforehand, since the step is timed
	for range workers {
		buffers = append(buffers, aligned(objectSize))
	}
	return func() error {
		var group errgroup.Group
		for i, host := range hosts {
			c, err := minio.New(host, &minio.Options{Creds: credentials.NewEnvAWS(), Region: "us-east-1"})
			if err != nil {
				return errors.Join(err, group.Wait())
			}
			for stream := range streams {
				worker := i + stream*len(hosts)
				group.Go(func() (err error) {
					for n := worker; n < int(total/objectSize) && err == nil; n += workers {
						err = move(c, fmt.Sprint("plain/", n), buffers[worker])
					}
					return err
				})
			}
		}
		return group.Wait()
	}
}
