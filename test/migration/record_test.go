package migration

import (
	"bytes"
	"errors"
	"flag"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

var record = flag.String("record", "", "write the archive anew, with this coda of format 1")

// Each node works in the directory of its name. The archive holds the results of these
// scripts, so it must be recorded again if they change.
const (
	// setUp makes what Vice has before the node goes offline.
	setUp = `umask 022; mkdir -p tree/sub empty; ln -s untouched old-link
		for f in untouched rewritten appended shortened removed moved replaced linked private dated log busy tree/sub/f; do
			echo "old $f" >$f
		done
		seq 30000 >patched`

	// edit logs every kind of record.
	edit = `umask 022; mkdir -p new/sub; echo new >new/sub/f; : >new/empty; ln -s sub/f new/link; mkfifo new/fifo
		seq 5000 >new/numbers
		echo new >rewritten; echo more >>appended; truncate -s 3 shortened
		printf patch | dd of=patched bs=1 seek=100000 conv=notrunc status=none
		echo new >saved.tmp; mv saved.tmp replaced
		chmod 600 private; touch -d @1000000000 dated
		ln linked new/hard; mv moved new/moved; mv tree new/tree
		rm removed old-link; rmdir empty
		echo gone >cancelled; rm cancelled`

	// editAgain changes what a frozen batch has touched.
	editAgain = `echo newer >rewritten; echo again >>appended; mv new/sub sub; rm new/empty`

	syncedLine, unsyncedLine = "synced\n", "not synced\n"

	attribute, attributeValue = "user.note", "kept"
)

func in(n *rig.Node, dir string) rig.Folder { return rig.Folder{T: n.T, Dir: n.Path(dir)} }

func editAll(f rig.Folder) {
	f.T.Helper()
	f.Shell(edit)
	rig.Check(f.T, syscall.Setxattr(f.Path("untouched"), attribute, []byte(attributeValue), 0))
}

func TestRecord(t *testing.T) {
	if *record == "" {
		t.Skip("this writes the archive, and only with -record")
	}
	defer func(program string) { rig.Program = program }(rig.Program)
	rig.Program = *record

	site := rig.NewSite(t)
	// On a disk of its own, the killed cache is elsewhere wherever it is unpacked, on this machine too.
	rig.NewDisk(t, filepath.Join(site.Dir, "killed-cache"))
	offline := func(name string) *rig.Node {
		n := site.Node(name, "--disconnect-after", "10m")
		n.Mkdir(name)
		in(n, name).Shell(setUp)
		n.Sync()
		n.Disconnect()
		editAll(in(n, name))
		return n
	}
	offline("closed").Process.Stop()
	killMidway(t, offline("killed"))
	loseReply(t, offline("frozen"), site.Node("watcher"))
	site.Vice.Stop()

	path, err := filepath.Abs(archive)
	rig.Check(t, err)
	rig.Folder{T: t, Dir: site.Dir}.Shell(`tar --create --format=posix --sparse --owner=0 --group=0 --numeric-owner \
		--exclude='*.sock' --exclude=ballast --exclude=lost+found vice closed-cache killed-cache frozen-cache | gzip -9 >"$1"`, path)
}

func killMidway(t *testing.T, n *rig.Node) {
	dir := in(n, n.Name)
	log, rewrite := dir.Open("log", os.O_WRONLY|os.O_APPEND), dir.Open("busy", os.O_WRONLY|os.O_TRUNC)
	_, rewritten := rewrite.WriteString("half")
	_, first := log.WriteString(syncedLine)
	synced := log.Sync() // which syncs all the earlier changes too
	_, second := log.WriteString(unsyncedLine)
	rig.Check(t, errors.Join(rewritten, first, synced, second))
	n.Crash()
	rig.Eventually(t, func() error {
		if !errors.Is(syscall.Statfs(n.Dir, new(syscall.Statfs_t)), syscall.ENOTCONN) {
			return errors.New("the mount is not dead")
		}
		return nil
	})
}

func loseReply(t *testing.T, n, watcher *rig.Node) {
	n.Reconnect()
	// Of a node's requests, only a batch has file names in it.
	n.Link.LoseRepliesAfter(func(request []byte) bool { return bytes.Contains(request, []byte("hard")) })
	in(watcher, n.Name).AwaitTree(in(n, n.Name).Tree())
	n.Link.Cut()
	if n.Status().PendingRecords == 0 {
		t.Fatal("the reply was not lost")
	}
	in(n, n.Name).Shell(editAgain)
	n.Process.Stop()
}
