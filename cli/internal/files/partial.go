package files

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/content"
)

var errOtherCopy = errors.New("another copy is writing it")

// partial is a local file that is being downloaded, beside the name that it will have.
//
// Until it is whole it ends with its version's hash, after the version's last byte. So a later
// download knows that each byte in it is either right or still zero.
type partial struct {
	*os.File
	name    string
	version content.Ref
	// isResumed says that an earlier download has written to it.
	isResumed bool
}

func partialFor(name string) string { return path.Join(path.Dir(name), partialName(path.Base(name))) }

// openPartial makes the partial file for name, or takes up one of the same version.
func openPartial(ctx context.Context, root *os.Root, name string, version content.Ref) (*partial, error) {
	p := &partial{name: partialFor(name), version: version}
	var err error
	p.File, err = root.OpenFile(p.name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	existed := errors.Is(err, fs.ErrExist)
	if existed {
		p.File, err = reopen(root, p.name)
	}
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(p.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, errors.Join(errOtherCopy, p.Close())
	}
	if p.isResumed = existed && p.isOfVersion(ctx); existed && !p.isResumed {
		err = p.Truncate(0)
	}
	if err == nil && version.Level > 0 { // one chunk arrives whole or not at all
		_, err = p.WriteAt(version.Hash[:], version.Size)
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// reopen opens a partial file that is there. It replaces anything that this user has not left.
func reopen(root *os.Root, name string) (*os.File, error) {
	info, err := root.Lstat(name)
	if err != nil {
		return nil, err
	}
	if stat, _ := info.Sys().(*syscall.Stat_t); info.Mode().IsRegular() && isOwn(info) && stat.Nlink == 1 {
		if err := root.Chmod(name, 0o600); err != nil {
			return nil, err
		}
		return root.OpenFile(name, os.O_RDWR, 0)
	}
	if err := root.Remove(name); err != nil {
		return nil, err
	}
	return root.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
}

func isOwn(info fs.FileInfo) bool {
	stat, _ := info.Sys().(*syscall.Stat_t)
	return int(stat.Uid) == os.Geteuid()
}

// isOfVersion reports whether the file is a part of its version, or all of it.
func (p *partial) isOfVersion(ctx context.Context) bool {
	mark := make([]byte, len(p.version.Hash))
	if n, _ := p.ReadAt(mark, p.version.Size); n > 0 {
		return bytes.Equal(mark, p.version.Hash[:])
	}
	manifest, err := content.ScanFile(ctx, p.File, p.version.Size, content.Ref{}, nil)
	return err == nil && manifest.Root == p.version
}

// has reports whether an earlier download has written leaf.
func (p *partial) has(leaf content.Leaf) bool {
	if !p.isResumed {
		return false
	}
	_, err := leaf.Read(p.File)
	return err == nil
}
