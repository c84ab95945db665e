package scenario

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/test/rig"
)

// noiseIn returns files of one size in a directory.
func noiseIn(dir string, count, size int) rig.Files {
	files := rig.Files{}
	for i := range count {
		files[fmt.Sprint(dir, "/", i)] = rig.Noise(uint64(len(dir)<<16+i), size)
	}
	return files
}

func wantReadable(n *rig.Node, files rig.Files) {
	n.T.Helper()
	for name, contents := range files {
		if n.Read(name) != contents {
			n.T.Errorf("%s has other contents", name)
		}
	}
}

// writeUntilFull writes files of one size until that fails with ENOSPC, and returns those that fitted.
func writeUntilFull(t *testing.T, n *rig.Node, size int) rig.Files {
	t.Helper()
	for written := (rig.Files{}); ; {
		name, contents := fmt.Sprint("written", len(written)), rig.Noise(uint64(len(written)), size)
		if err := os.WriteFile(n.Path(name), []byte(contents), 0o644); err != nil {
			wantError(t, "writing until there is no room", err, syscall.ENOSPC)
			if err := os.Remove(n.Path(name)); !errors.Is(err, os.ErrNotExist) {
				rig.Check(t, err)
			}
			return written
		}
		written[name] = contents
	}
}

func TestOthersFillingTheDiskEvictNothingOffline(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	disk := smallDisk(t, site, "cold")
	files := noiseIn("hoarded", 20, 50_000)
	maps.Copy(files, noiseIn("other", 20, 50_000))
	a, _ := coldNode(t, site, files, "--cache-size", "32Mi")
	rig.Coda(t, "hoard", "add", a.Path("hoarded"), "--priority", "1000")
	awaitHoarded(a, rig.Promised(0), 20)
	wantReadable(a, files)
	a.Disconnect()

	disk.Shell(`for size in 1M 4K; do while fallocate -l $size -o $(stat -c %s other || echo 0) other; do :; done; done 2>/dev/null; true`)
	wantError(t, "writing to the full disk", os.WriteFile(a.Path("new"), []byte("new"), 0o644), syscall.ENOSPC)
	wantReadable(a, files)
	a.Restart()
	wantReadable(a, files)
	disk.Remove("other")
	a.Write("new", "new")
	wantReadable(a, files)
}

func TestHoardOutlastsOtherFilesAndOfflineWrites(t *testing.T) {
	t.Parallel()
	cacheSize := rig.Sized(4<<20, 64<<20)
	hoarded, others := noiseIn("hoarded", rig.Sized(20, 200), 50_000), noiseIn("other", 40, cacheSize/32)
	a, b := coldNode(t, rig.NewSite(t), hoarded, "--cache-size", fmt.Sprint(cacheSize))
	b.WriteAll(others)
	b.Sync()
	a.Sync()
	rig.Coda(t, "hoard", "add", a.Path("hoarded"))
	rig.Coda(t, "hoard", "walk", a.Dir)
	for range 2 {
		wantReadable(a, others)
	}
	a.Disconnect()
	written := writeUntilFull(t, a, cacheSize/32)
	want(t, "the other files have made room", len(written) >= 20, true)
	a.Restart()
	wantReadable(a, hoarded)
}

func TestStatusSaysWhatIsBeyondTheGuarantee(t *testing.T) {
	t.Parallel()
	files := rig.Files{"high": rig.Noise(1, 2<<20)}
	maps.Copy(files, noiseIn("low", 6, 256<<10))
	a, _ := coldNode(t, rig.NewSite(t), files, "--cache-size", "4Mi")
	rig.Coda(t, "hoard", "add", a.Path("high"), "--priority", "20")
	rig.Coda(t, "hoard", "add", a.Path("low"))
	rig.Coda(t, "hoard", "walk", a.Dir)
	entries := hoardOf(a).Profiles[0].Entries
	want(t, "the bytes of the entries that may be evicted", [2]int64{entries[0].UnguaranteedBytes, entries[1].UnguaranteedBytes}, [2]int64{0, 512 << 10})
	wantIn(t, rig.Coda(t, "hoard", "status", a.Dir), "6 files, 1.5 MiB up to 512 KiB may be evicted")
	wantIn(t, rig.Coda(t, "status", a.Dir), "7 files, 3.5 MiB; up to 512 KiB may be evicted")
	var status struct{ Hoard hoardspec.Coverage }
	rig.Check(t, json.Unmarshal([]byte(rig.Coda(t, "status", a.Dir, "-o", "json")), &status))
	want(t, "the bytes that may be evicted", status.Hoard.UnguaranteedBytes, 512<<10)

	a.Disconnect()
	writeUntilFull(t, a, 64<<10)
	want(t, "the bytes that are left", hoardOf(a).CachedBytes, 3<<20)
}

// A quota of btrfs does not show in statfs, and binds root too.
func TestQuotaIsLikeAFullDisk(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	rig.NeedPrograms(t, "mkfs.btrfs", "btrfs")
	site := rig.NewSite(t)
	beside := rig.Folder{T: t, Dir: site.Dir}
	disk := rig.Folder{T: t, Dir: beside.Path("cold-cache")}
	beside.Shell(`truncate -s 400M disk; mkfs.btrfs -q disk; mkdir "$1"`, disk.Dir)
	_, err := rig.Run(exec.Command("mount", "-o", "loop", beside.Path("disk"), disk.Dir))
	rig.Need(t, "a kernel with btrfs", err)
	t.Cleanup(func() { rig.Eventually(t, func() error { return syscall.Unmount(disk.Dir, 0) }) })
	disk.Shell("btrfs quota enable .; btrfs qgroup limit 64M .")

	files := noiseIn("hoarded", 10, 50_000)
	a, b := coldNode(t, site, files)
	rig.Coda(t, "hoard", "add", a.Path("hoarded"))
	rig.Coda(t, "hoard", "walk", a.Dir)
	a.Link.Cut()
	a.Write("kept", "kept")
	wantError(t, "writing past the quota", os.WriteFile(a.Path("large"), make([]byte, 64<<20), 0o644), syscall.ENOSPC)

	// Something else takes the rest, and the store still has to work, and to start.
	disk.Shell("dd if=/dev/zero of=other bs=4K 2>/dev/null || true")
	for i := range 2000 {
		rig.Check(t, os.Chmod(a.Path("kept"), os.FileMode(0o600+i%64)))
	}
	a.Restart()
	wantReadable(a, files)
	wantError(t, "writing at the quota", os.WriteFile(a.Path("large"), make([]byte, 32<<20), 0o644), syscall.ENOSPC)
	a.Remove("large")

	disk.Shell("btrfs qgroup limit none .")
	rig.Eventually(t, func() error { return os.WriteFile(a.Path("new"), []byte("new"), 0o644) })
	a.Link.Restore()
	files["kept"], files["new"] = "kept", "new"
	b.AwaitTree(files)
}
