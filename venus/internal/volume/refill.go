package volume

import (
	"context"
	"errors"
	"io"
	"syscall"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// A bind mount of one file leads to its Node for good, also once another file has taken the
// name. If the node has no copy of the old file by then, Vice need not have one either.

// Refill gives an orphan that has no copy the contents of the file that has taken its place.
// It fails with ESTALE if there is no such file.
//
// The kernel has checked the caller's rights against the orphan's old owner and mode. Unless
// those hold for the new contents too, mustRecheck is set.
func (v *Volume) Refill(ctx context.Context, node Node) (mustRecheck bool, err error) {
	heir, err := v.heirOf(node)
	if err != nil || heir == 0 {
		return false, err
	}
	if _, err := v.OpenFile(ctx, heir, Access{Read: true}); err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, v.Release(heir, Access{Read: true})) }()
	source, err := v.GetAttr(heir)
	if err != nil {
		return false, err
	}
	release, err := v.config.Space.Reserve(ctx, source.Size)
	if err != nil {
		return false, err
	}
	defer release()

	var number uint64
	err = v.meta.Write(func(c *cache.Cache) error {
		number = c.NextNumber()
		c.Reserve(number)
		return nil
	})
	if err != nil {
		return false, err
	}
	onDisk, copyErr := v.copyToBlob(number, io.NewSectionReader(nodeReader{ctx, v, heir}, 0, source.Size))
	err = v.meta.Write(func(c *cache.Cache) error {
		c.Untrash(number)
		c.Discard(number, onDisk.Bytes) // it stays for as long as an orphan has it
		o, isOrphan := v.files.Orphan(node)
		stored, err := v.object(c, heir)
		if copyErr != nil || err != nil || !isOrphan || o.Copy.Exists() {
			return nil //nolint:nilerr // the blob must reach the trash, and the open that follows fails by itself
		}
		mustRecheck = stored.Access() != o.Object.Access() && stored.Mode&0o444 != 0o444
		o.Object.Traits, o.Object.Mtime = stored.Traits, source.Mtime
		o.Copy = cache.Copy{Blob: number, Size: onDisk.Size, Bytes: onDisk.Bytes, Mtime: source.Mtime, Unsent: true}
		v.files.ChangeOrphan(c, o)
		return nil
	})
	return mustRecheck, errors.Join(copyErr, err)
}

// heirOf returns the file that has taken the place of an orphan, or 0 if the orphan has a copy.
func (v *Volume) heirOf(node Node) (heir Node, err error) {
	err = v.meta.Read(func(c *cache.Cache) error {
		o, isOrphan := v.files.Orphan(node)
		if o.Copy.Exists() {
			return nil
		}
		e := c.Entry(o.Object.ID)
		if e == nil || !e.View().Exists() {
			e = c.Find(o.Name)
		}
		if !isOrphan || v.isInUse(node) || e == nil || e.View().Kind != tree.File {
			return syscall.ESTALE
		}
		heir = e.Node
		return nil
	})
	return heir, err
}

func (v *Volume) copyToBlob(number uint64, contents io.Reader) (blob.State, error) {
	file, err := v.config.Blobs.Create(number)
	if err != nil {
		return blob.State{}, err
	}
	_, copyErr := io.Copy(file, contents)
	sealErr := file.Seal()
	onDisk, err := file.State()
	return onDisk, errors.Join(copyErr, sealErr, err, file.Close())
}

// nodeReader reads an open Node.
type nodeReader struct {
	ctx    context.Context
	volume *Volume
	node   Node
}

func (r nodeReader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := r.volume.Read(r.ctx, r.node, p, offset)
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}
