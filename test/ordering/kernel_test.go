package ordering

import (
	"errors"
	"io"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

// Kernels differ in how they keep their page cache in step with writes, so
// `make test-old-kernel` runs the tests of this file too.

func TestAppendIsReadBackAfterAnEarlierRead(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, nil, flags...)
		a, b := nodes[0], nodes[1]
		read := a.Shell(`echo first >>log; cat log >/dev/null; echo second >>log; cat log; cp log copy`)
		const both = "first\nsecond\n"
		if read != both {
			t.Errorf("the log reads %q, want %q", read, both)
		}
		a.Sync()
		b.Sync()
		b.WantTree(rig.Files{"log": both, "copy": both})
	})
}

func TestSendfileFromAnAppendersDescriptorSeesOtherWrites(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		a := rig.NewSite(t).Nodes(1, rig.Files{"f": "old"}, flags...)[0]
		appender, other := a.Open("f", os.O_RDWR|os.O_APPEND), a.Open("f", os.O_WRONLY)
		for _, text := range []string{"one", "two"} {
			rig.Check(t, overwriteSynced(other, text, 0))
			output, input, err := os.Pipe()
			rig.Check(t, err)
			_, err = unix.Sendfile(int(input.Fd()), int(appender.Fd()), new(int64), len(text))
			rig.Check(t, errors.Join(err, input.Close()))
			sent, err := io.ReadAll(output)
			rig.Check(t, errors.Join(err, output.Close()))
			if string(sent) != text {
				t.Errorf("sendfile gives %q, want %q", sent, text)
			}
		}
	})
}

// mapping is a shared, writable mapping of a whole file.
type mapping struct {
	t      *testing.T
	memory []byte
}

// mapFile opens a file with flags, maps it, and closes the descriptor.
func mapFile(t *testing.T, n *rig.Node, name string, flags int) *mapping {
	t.Helper()
	file := n.Open(name, flags)
	memory, err := unix.Mmap(int(file.Fd()), 0, int(n.Stat(name).Size()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		t.Fatalf("mapping %s: %v", name, err)
	}
	m := &mapping{t: t, memory: memory}
	t.Cleanup(m.unmap)
	rig.Check(t, file.Close())
	return m
}

// write stores text from within a system call. Go cannot stop a goroutine in a page fault,
// so its collector would wait for the fault, and the node's link for the collector.
func (m *mapping) write(text string, offset int) {
	m.t.Helper()
	output, input, err := os.Pipe()
	rig.Check(m.t, err)
	_, written := input.WriteString(text)
	_, read := io.ReadFull(output, m.memory[offset:offset+len(text)])
	rig.Check(m.t, errors.Join(written, read, input.Close(), output.Close()))
}

func (m *mapping) sync() {
	m.t.Helper()
	rig.Check(m.t, unix.Msync(m.memory, unix.MS_SYNC))
}

func (m *mapping) unmap() {
	m.t.Helper()
	if m.memory != nil {
		rig.Check(m.t, unix.Munmap(m.memory))
		m.memory = nil
	}
}

func TestAppendersDescriptorCanBeMapped(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"f": "old text"}, flags...)
		a, b := nodes[0], nodes[1]
		m := mapFile(t, a, "f", os.O_RDWR|os.O_APPEND)
		m.write("new", 0)
		rig.Check(t, has(a, "f", "new text"))
		m.unmap()
		b.AwaitTree(rig.Files{"f": "new text"})
	})
}

// writesThroughAMappingArrive changes the file f twice in one page, which the kernel
// may still hold as writable after the first change has been sent.
func writesThroughAMappingArrive(t *testing.T, a, b *rig.Node, old string) {
	t.Helper()
	middle := len(old) / 2
	with := func(text string) string { return old[:middle] + text + old[middle+len(text):] }
	m := mapFile(t, a, "f", os.O_RDWR)

	m.write("synced", middle)
	m.sync()
	a.Sync()
	b.Sync()
	rig.Check(t, has(b, "f", with("synced")))

	m.write("unmapped", middle)
	m.unmap()
	b.AwaitTree(rig.Files{"f": with("unmapped")})
}

func TestWritesThroughAMappingArrive(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		old := rig.Noise(1, 16*kib)
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"f": old}, flags...)
		writesThroughAMappingArrive(t, nodes[0], nodes[1], old)
	})
}

// The reader gets passthrough, and the kernel then maps the cache's file itself for everyone.
func TestWritesThroughAMappingArriveBesideAnEarlierReader(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		old := rig.Noise(1, 4*mib)
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"f": old}, flags...)
		a, b := nodes[0], nodes[1]
		reader := a.Open("f", os.O_RDONLY)
		_, err := reader.ReadAt(make([]byte, 8), int64(len(old)/2))
		rig.Check(t, err)
		writesThroughAMappingArrive(t, a, b, old)
		read, err := io.ReadAll(reader)
		rig.Check(t, err)
		rig.Check(t, has(b, "f", string(read)))
	})
}

// mapUnseen maps the large file f while a reader has it open, and closes all descriptors.
func mapUnseen(t *testing.T, n *rig.Node) *mapping {
	t.Helper()
	reader := n.Open("f", os.O_RDONLY)
	m := mapFile(t, n, "f", os.O_RDWR)
	rig.Check(t, reader.Close())
	return m
}

func TestWritesThroughAMappingArriveBesideALaterWriter(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	for name, killsVenus := range map[string]bool{"one Venus": false, "two": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			old := rig.Noise(1, 4*mib)
			a, b := rig.TwoNodes(t, rig.Files{"f": old})
			m := mapUnseen(t, a)
			writer := a.Open("f", os.O_WRONLY)
			if killsVenus {
				a.KillVenus()
			}
			m.write("mapped", 2*mib)
			m.sync()
			rig.Check(t, overwriteSynced(writer, "written", 0))
			a.Sync()
			b.Sync()
			rig.Check(t, has(b, "f", "written"+old[7:2*mib]+"mapped"+old[2*mib+6:]))
		})
	}
}
