package main

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

type s3Bench struct {
	mib     int64
	latency time.Duration
}

func s3Command() *cobra.Command {
	var b s3Bench
	cmd := &cobra.Command{
		Use:   "s3",
		Short: "One large file on six S3 servers, beside minio-go moving the same raw bytes",
		Long:  "Start six S3 servers on loopback, and time and count what a pool asks of them. --dir needs extended attributes.",
	}
	cmd.Flags().Int64Var(&b.mib, "size", 768, "size of the file in `MiB`")
	cmd.Flags().DurationVar(&b.latency, "latency", 0, "`delay` that a proxy adds to every request, of the pool and of minio-go alike")
	return rig.Attach(cmd, rig.Rig{Dir: "/var/tmp", Rounds: 3}, func(r *rig.Rig) error {
		if b.mib < 24 || b.latency < 0 {
			return errors.New("--size must be at least 24, and --latency not negative")
		}
		table, err := r.Compare(r.EachBuild(func(t *rig.Trial, build rig.Build) {
			servers := startFarm(t, b.latency)
			b.timeFile(t, build, servers)
			b.countRequests(t, build, servers)
		}))
		if err == nil {
			table.Print(fmt.Sprintf("%d MiB file, %v added latency", b.mib, b.latency))
		}
		return err
	})
}

// poolOn returns a new pool on the servers.
func poolOn(t *rig.Trial, build rig.Build, hosts []string) *rig.Pool {
	p := t.NewPool(build)
	p.Disks = nil
	for _, host := range hosts {
		p.Disks = append(p.Disks, "s3://pool/disk?endpoint=http://"+host)
	}
	t.Do(func() error { return os.RemoveAll(p.State) })
	return p
}

func (b s3Bench) write(p *rig.Pool) rig.Step {
	return func() error { return writeFile(filepath.Join(p.Mount, "file"), b.mib<<20, 0) }
}

func (b s3Bench) read(p *rig.Pool) rig.Step {
	return func() error { return readFile(filepath.Join(p.Mount, "file"), 0, aligned(chunk), nil) }
}

func (b s3Bench) timeFile(t *rig.Trial, build rig.Build, servers *farm) {
	hosts := servers.hosts(b.latency > 0)
	p := poolOn(t, build, hosts)
	t.Do(p.Start)
	t.Record("Write with fsync, s", t.Seconds(b.write(p)))
	t.Record("Peak resident while writing, MiB", p.Usage(t).Peak)
	t.Do(p.Stop)
	raw := t.Stored(t.DiskDirs()...)
	t.Record("Raw bytes stored, MiB", float64(raw>>20))
	t.Do(p.Start)
	t.Record("Cold read, s", t.Seconds(b.read(p)))
	t.Record("Peak resident while reading, MiB", p.Usage(t).Peak)
	t.Do(p.Stop, servers.empty)

	for _, client := range []s3Client{plainMinio, tunedMinio} {
		t.Record(rig.Measure(client.name+": write the raw bytes, s"), t.Seconds(eachObject(hosts, raw, client.put)))
		// A healthy pool reads no parity.
		t.Record(rig.Measure(client.name+": read the file's bytes, s"), t.Seconds(eachObject(hosts, b.mib<<20, client.get)))
		t.Do(servers.empty)
	}
}

// countRequests does the work again through the proxies, which would slow the timed run.
func (b s3Bench) countRequests(t *rig.Trial, build rig.Build, servers *farm) {
	p := poolOn(t, build, servers.hosts(true))
	count := func(what string, units float64, work rig.Step) (seconds float64) {
		t.Do(p.Start)
		servers.take()
		seconds = t.Seconds(work)
		requests := servers.take()
		for _, method := range slices.Sorted(maps.Keys(requests)) {
			t.Record(rig.Measure(method+" requests "+what), float64(requests[method])/units)
		}
		t.Do(p.Stop)
		return seconds
	}
	gib := float64(b.mib) / 1024
	count("per GiB written", gib, b.write(p))
	count("per GiB read", gib, b.read(p))
	const appends = 100
	seconds := count("per append", appends, func() error {
		f, err := os.Create(filepath.Join(p.Mount, "log"))
		record := aligned(1024)
		for i := 0; i < appends && err == nil; i++ {
			_, err = f.Write(record)
			err = errors.Join(err, f.Sync())
		}
		return errors.Join(err, f.Close())
	})
	t.Record("Append 1 KiB with fsync, ms", 1000*seconds/appends)
}
