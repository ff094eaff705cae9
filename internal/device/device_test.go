package device

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"
)

// machine is a made-up sysfs and mount table, with mount points in a real directory.
type machine struct {
	System
	t       *testing.T
	root    string
	devices map[string]string // sysfs directories, by name
}

func (m *machine) must(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

func (m *machine) write(path, text string) {
	m.must(os.MkdirAll(filepath.Dir(path), 0o755))
	m.must(os.WriteFile(path, []byte(text+"\n"), 0o644))
}

func (m *machine) link(path, device string) {
	m.must(os.MkdirAll(filepath.Dir(path), 0o755))
	m.must(os.Symlink(m.devices[device], path))
}

func (m *machine) register(dir, number string) {
	m.devices[filepath.Base(dir)] = dir
	m.write(filepath.Join(dir, "dev"), number)
	m.link(filepath.Join(m.Sysfs, "dev/block", number), filepath.Base(dir))
}

func (m *machine) block(name, number string, over ...string) {
	m.register(filepath.Join(m.Sysfs, "devices", name), number)
	for _, part := range over {
		m.link(filepath.Join(m.devices[name], "slaves", part), part)
	}
}

func (m *machine) partition(of, name, number string) {
	m.register(filepath.Join(m.devices[of], name), number)
	m.write(filepath.Join(m.devices[name], "partition"), "1")
}

func (m *machine) mount(at, number string, info mountinfo.Info) {
	info.Mountpoint = filepath.Join(m.root, at)
	_, err := fmt.Sscanf(number, "%d:%d", &info.Major, &info.Minor)
	m.must(err)
	m.must(os.MkdirAll(info.Mountpoint, 0o755))
	m.Mounts = append(m.Mounts, &info)
}

func newMachine(t *testing.T) *machine {
	root, err := filepath.EvalSymlinks(t.TempDir())
	m := &machine{System: System{Sysfs: filepath.Join(root, "sys")}, t: t, root: root, devices: map[string]string{}}
	m.must(err)
	return m
}

func TestDrivesAreFoundUnderEveryLayer(t *testing.T) {
	m := newMachine(t)
	m.block("sda", "8:0")
	m.block("sdb", "8:16")
	m.block("sdc", "8:32")
	for i := 1; i <= 4; i++ {
		m.partition("sda", fmt.Sprint("sda", i), fmt.Sprint("8:", i))
		m.partition("sdb", fmt.Sprint("sdb", i), fmt.Sprint("8:", 16+i))
	}
	m.block("dm-0", "253:0", "sda2")
	m.block("dm-1", "253:1", "dm-0")
	m.block("md0", "9:0", "sda3", "sdb3")
	m.partition("md0", "md0p1", "259:0")
	m.block("loop0", "7:0")
	m.block("loop1", "7:1")
	m.block("loop2", "7:2")
	m.partition("loop0", "loop0p1", "259:1")
	m.write(m.root+"/crypt/image", "")
	m.write(m.devices["loop0"]+"/loop/backing_file", m.root+"/crypt/image")
	m.write(m.devices["loop1"]+"/loop/backing_file", m.root+"/memory/image (deleted)")
	m.write(m.devices["loop2"]+"/loop/backing_file", m.root+"/whole/of/the/host")
	m.link(m.Sysfs+"/fs/btrfs/some-uuid/devices/sda4", "sda4")
	m.link(m.Sysfs+"/fs/btrfs/some-uuid/devices/sdb4", "sdb4")
	layers := fmt.Sprintf(`rw,lowerdir=%[1]s/memory:%[1]s/whole,upperdir=%[1]s/a\040b,workdir=/w`, m.root)

	cases := []struct {
		at, number string
		info       mountinfo.Info
		want       []Drive
	}{
		{at: "whole", number: "8:32", want: []Drive{"8:32"}},
		{at: "a b", number: "8:1", want: []Drive{"8:0"}},
		{at: "crypt", number: "253:1", want: []Drive{"8:0"}},
		{at: "raid", number: "259:0", want: []Drive{"8:0", "8:16"}},
		{at: "memory", number: "0:40", want: []Drive{"0:40"}},
		{at: "image", number: "259:1", want: []Drive{"8:0"}},
		{at: "deleted", number: "7:1", want: []Drive{"0:40"}},
		{at: "container", number: "7:2", want: []Drive{"7:2"}},
		{"btrfs", "0:41", mountinfo.Info{FSType: "btrfs", Source: "/dev/sdb4"}, []Drive{"8:0", "8:16"}},
		{"zfs", "0:42", mountinfo.Info{FSType: "zfs", Source: "tank/films"}, []Drive{"zfs:tank"}},
		{"overlay", "0:43", mountinfo.Info{FSType: "overlay", VFSOptions: layers}, []Drive{"0:40", "8:0", "8:32"}},
	}
	for _, c := range cases {
		m.mount(c.at, c.number, c.info)
	}
	for _, c := range cases {
		if got := m.Under(filepath.Join(m.root, c.at, "dir")).Drives; !slices.Equal(got, c.want) {
			t.Errorf("%s is on %q, want %q", c.at, got, c.want)
		}
	}
	if got := m.Under(m.root + "/image").Mounts; len(got) != 2 || got[1].Mountpoint != m.root+"/crypt" {
		t.Errorf("the image's mounts are %+v", got)
	}
}

func TestWithinSeesThroughBindMounts(t *testing.T) {
	m := newMachine(t)
	m.mount("disk", "8:1", mountinfo.Info{Root: "/"})
	m.mount("bind", "8:1", mountinfo.Info{Root: "/data"})
	m.mount("other", "8:17", mountinfo.Info{Root: "/"})
	for pair, want := range map[[2]string]bool{
		{"bind/x", "disk/data"}: true, {"disk/data/x", "bind"}: true, {"bind", "disk"}: true,
		{"disk", "bind"}: false, {"disk/database", "bind"}: false, {"other/data", "bind"}: false,
	} {
		if got := m.Within(m.root+"/"+pair[0], m.root+"/"+pair[1]); got != want {
			t.Errorf("%q: %v", pair, got)
		}
	}
}

func FuzzOverlayLayers(f *testing.F) {
	f.Add("/a b", `/c:d,e\f`)
	f.Add(`\0`, `lowerdir=::\`)
	own := strings.NewReplacer(`\`, `\\`, ":", `\:`, ",", `\,`)
	table := strings.NewReplacer(`\`, `\134`, ",", `\054`, " ", `\040`)
	f.Fuzz(func(t *testing.T, a, b string) {
		overlayLayers(b)
		options := "rw,lowerdir=" + table.Replace(own.Replace(a)+":"+own.Replace(b))
		if got := overlayLayers(options); a != "" && b != "" && !slices.Equal(got, []string{a, b}) {
			t.Errorf("%q gives %q", options, got)
		}
	})
}
