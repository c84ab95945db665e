package vice

import (
	"archive/tar"
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

// withRoomFor starts a member with default settings, whose disk takes about so many MiB of contents.
func withRoomFor(t *testing.T, contents int64) *member {
	t.Helper()
	disk, m := smallDisk(t, 160), newMember(t, "a")
	m.config.DataDir = filepath.Join(disk, "data")
	m.start()
	fill(t, disk, "other", (96+contents)<<20)
	return m
}

func TestDeadVersionsGiveWayAtOnceWhenRoomIsShort(t *testing.T) {
	t.Parallel()
	m := withRoomFor(t, 20)
	m.create("v", protocol.Settings{})
	for i := range uint64(12) {
		want := files{"f": noise(i, 3<<20)}
		m.wantFiles(m.write("v", want), want)
	}
}

func TestDeadVersionsAreKeptInProportion(t *testing.T) {
	t.Parallel()
	m := newMember(t, "a")
	m.config.DataDir = filepath.Join(smallDisk(t, 1024), "data")
	m.start().create("v", protocol.Settings{})
	var v protocol.Volume
	for i := range uint64(40) {
		v = m.write("v", files{"f": noise(i, 2<<20)})
	}
	last := m.root(v)["f"].Content
	m.write("v", files{"f": "small"})
	m.awaitPackBytes("the older versions are gone", func(bytes int64) bool { return bytes < 66<<20 })
	if must(m.read(v, last))(t) != noise(39, 2<<20) {
		t.Error("a node can no longer read the version that has just been replaced")
	}
}

// uploadUntilRefused returns how many bytes Vice has taken without a commit.
func (m *member) uploadUntilRefused(v protocol.Volume, reason string) (taken int64) {
	m.t.Helper()
	const size = 512 << 10
	for i := range uint64(128) {
		if _, err := save(m.t.Context(), m.Chunks(v.ID), noise(1000+i, size)); err != nil {
			wantError(m.t, err, protocol.ErrNoSpace, reason)
			return taken
		}
		taken += size
	}
	m.t.Fatalf("Vice has taken %d bytes", taken)
	return taken
}

func TestUncommittedUploadsCountTowardsTheCapacity(t *testing.T) {
	t.Parallel()
	const capacity = 2 << 20
	m := newMember(t, "a").start()
	v := m.create("v", protocol.Settings{Capacity: capacity})
	for i := range uint64(6) { // those that have been committed do not count
		m.write("v", files{"f": noise(i, capacity)})
	}
	if taken := m.uploadUntilRefused(v, "the volume is full"); taken < capacity || taken > 4*capacity {
		t.Errorf("Vice has taken %d bytes", taken)
	}
	m.write("v", files{"f": ""}) // which ends the caller's turn
	want := files{"f": noise(6, capacity)}
	m.wantFiles(m.write("v", want), want)
}

func TestUploadsThatFillTheDiskGiveWayToAnotherVolume(t *testing.T) {
	t.Parallel()
	m := withRoomFor(t, 28)
	greedy := m.create("greedy", protocol.Settings{})
	m.create("v", protocol.Settings{})
	m.uploadUntilRefused(greedy, "Vice's disk is full")
	want := files{"f": noise(1, 14<<20)}
	m.wantFiles(m.write("v", want), want)
	m.uploadUntilRefused(greedy, "have made room for others")
	m.write("v", files{"g": noise(2, 1<<20)})
}

func TestLeaderWithNoRoomAtAllHandsOver(t *testing.T) {
	t.Parallel()
	disk, g := smallDisk(t, 240), newGroup(t, 3)
	full := g[0].on(disk)
	g.start()[0].create("v", protocol.Settings{})
	eventually(t, "the member leads", func() error { return full.HandOver(t.Context(), full.config.ID) })
	// Another program takes the ballast's room too, before the member has noticed anything.
	check(t, os.Truncate(filepath.Join(full.config.DataDir, "ballast"), 16<<20))
	fill(t, disk, "other", 0)
	eventually(t, "another member leads", func() error {
		if leader := must(g[1].Group(t.Context()))(t).Leader; leader == "" || leader == full.config.ID {
			return fmt.Errorf("the leader is %q", leader)
		}
		return nil
	})
	v := g[1].write("v", files{"f": "more"})
	check(t, os.Remove(filepath.Join(disk, "other")))
	full.wantFiles(v, files{"f": "more"})
}

func TestImportRefusesAFileAboveTheCapacityUnread(t *testing.T) {
	t.Parallel()
	m := newMember(t, "a").start()
	m.create("v", protocol.Settings{Capacity: 16 << 20})
	var header bytes.Buffer
	check(t, tar.NewWriter(&header).WriteHeader(&tar.Header{Name: "large", Size: 500 << 20}))
	wantError(t, m.importTar("v", header.Bytes()), protocol.ErrNoSpace, "it needs 500 MiB more")
}

func TestLostIndexDoesNotUseUpTheCapacity(t *testing.T) {
	t.Parallel()
	const size = 1 << 20
	m := newMember(t, "a").start()
	m.create("v", protocol.Settings{Capacity: 2 * size})
	index := m.root(m.write("v", files{"lost": noise(100, size)}))["lost"].Content
	m.damage(string(index.Hash[:]))
	for i := range uint64(6) {
		m.write("v", files{"f": noise(i, size)})
	}
}
