package resend

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tarexport"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
)

// Files are uploaded in groups, so that they share round trips. Each takes a descriptor meanwhile.
const (
	groupFiles   = 64
	groupsAtOnce = 4
)

// source is a cache from which objects are sent.
type source struct {
	node  string
	meta  *metadata.Store
	blobs blob.Dir
	mint  *tree.Mint
}

// send has Vice take a bundle. It counts the objects that have changed since the fork, and
// the files among them whose new contents neither Vice nor the node has.
func (s source) send(ctx context.Context, vice protocol.Service, volume tree.ID, b *bundle) (sent, lacked int, err error) {
	ctx = traffic.With(ctx, traffic.Log)
	chunks := vice.Chunks(volume)
	files, err := unknownTo(ctx, chunks, b)
	if err != nil {
		return 0, 0, err
	}
	uploads, uploadCtx := errgroup.WithContext(ctx)
	uploads.SetLimit(groupsAtOnce)
	for group := range slices.Chunk(files, groupFiles) {
		uploads.Go(func() error { return s.upload(uploadCtx, chunks, b, group) })
	}
	if err := uploads.Wait(); err != nil {
		return 0, 0, err
	}
	files = slices.DeleteFunc(files, func(file *protocol.LostObject) bool { return !file.IsLacking })
	err = s.meta.Read(func(c *cache.Cache) error {
		for _, file := range files {
			e := c.Entry(file.Object.ID)
			if file.IsRewritten = e != nil && c.IsRewritten(e); !file.IsRewritten && file.Object.ChangedAt(tree.Contents) > b.Fork {
				lacked++
			}
		}
		return nil
	})
	if err != nil {
		return 0, 0, err
	}
	for _, o := range b.Objects {
		if o.Object.Stamp > b.Fork {
			sent++
		}
	}
	return sent - lacked, lacked, s.commit(ctx, vice, volume, b.Lost)
}

// unknownTo returns the files of b whose contents Vice lacks.
func unknownTo(ctx context.Context, chunks content.Store, b *bundle) (unknown []*protocol.LostObject, err error) {
	var files []*protocol.LostObject
	for i, o := range b.Objects {
		if !o.Object.Content.IsZero() {
			files = append(files, &b.Objects[i])
		}
	}
	for group := range slices.Chunk(files, content.MaxCallChunks) {
		refs := make([]content.Ref, len(group))
		for i, file := range group {
			refs[i] = file.Object.Content
		}
		has, err := chunks.Has(ctx, refs)
		if err != nil {
			return nil, err
		}
		for i, file := range group {
			if !has[i] {
				unknown = append(unknown, file)
			}
		}
	}
	return unknown, nil
}

// upload sends the contents of files, as far as the cache has them, and marks the others as lacking.
func (s source) upload(ctx context.Context, chunks content.Store, b *bundle, files []*protocol.LostObject) error {
	var (
		versions []content.File
		cached   []*protocol.LostObject
	)
	for _, file := range files {
		opened, manifest, err := s.open(ctx, b, &file.Object)
		if err != nil {
			return err
		}
		if file.IsLacking = opened == nil; !file.IsLacking {
			defer opened.Close()
			cached = append(cached, file)
			versions = append(versions, content.File{Manifest: manifest, Data: opened})
		}
	}
	// A file that fails has been written meanwhile, so the log will bring its next version.
	failed, err := content.Upload(ctx, chunks, versions)
	for i, failure := range failed {
		cached[i].IsLacking = failure != nil
	}
	return err
}

// open returns the blob that starts with the newest lost version of a file that the cache has,
// or nil. If that is an earlier version than the file's own, the file is changed to have it.
func (s source) open(ctx context.Context, b *bundle, file *tree.Object) (*blob.File, *content.Manifest, error) {
	for _, held := range b.copies[file.ID] {
		isCurrent := held.Content == file.Content
		if !isCurrent && (held.Stamp <= b.Fork || held.Stamp > file.Stamp || held.Content.IsZero()) {
			continue
		}
		opened, manifest, err := s.scan(ctx, held.Blob, held.Content.Size)
		switch {
		case err != nil:
			return nil, nil, err
		case opened == nil:
		case manifest.Root != held.Content:
			_ = opened.Close() // it was only read
		case isCurrent:
			return opened, manifest, nil
		default:
			*file = withEarlierVersion(*file, held)
			return opened, manifest, nil
		}
	}
	return nil, nil, nil
}

// withEarlierVersion returns a file with the contents that held has. Access that was given
// only to later contents is left for a node that has those.
func withEarlierVersion(file tree.Object, held cache.Copy) tree.Object {
	age := file.Stamp - held.Stamp
	file.Content, file.Mtime, file.Ages[tree.Contents] = held.Content, held.Mtime, age
	access := held.Access
	if access.Mode &= file.Mode; access != file.Access() {
		file = file.WithAccess(access)
		file.Ages[tree.Attributes] = age
	}
	return file
}

// scan hashes the first size bytes of a blob. It returns no file for one that is gone or cannot be read for good.
func (s source) scan(ctx context.Context, number uint64, size int64) (*blob.File, *content.Manifest, error) {
	opened, err := s.blobs.Open(number)
	var manifest *content.Manifest
	if err == nil {
		if manifest, err = content.ScanFile(ctx, opened, size, content.Ref{}, nil); err == nil {
			return opened, manifest, nil
		}
		_ = opened.Close() // it was only read
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.EIO) || errors.Is(err, blob.ErrShort) || errors.Is(err, content.ErrChanged) {
		err = nil
	}
	return nil, nil, err
}

// commit has Vice take the objects in one commit, or in several if they do not fit in one.
func (s source) commit(ctx context.Context, vice protocol.Service, volume tree.ID, lost protocol.Lost) error {
	if len(lost.Objects) == 0 {
		return nil
	}
	batch := protocol.Batch{ID: s.mint.Next(), Node: s.node, Lost: &lost}
	if half := len(lost.Objects) / 2; len(lost.Objects) > protocol.MaxStagedRecords || len(batch.Encode()) > protocol.MaxStagedBytes {
		first, second := lost, lost
		first.Objects, second.Objects = lost.Objects[:half], lost.Objects[half:]
		if err := s.commit(ctx, vice, volume, first); err != nil {
			return err
		}
		return s.commit(ctx, vice, volume, second)
	}
	outcome, err := protocol.Commit(ctx, vice, volume, batch)
	if err == nil && len(outcome.Refusals) > 0 {
		err = errors.New(outcome.Reason())
	}
	return err
}

// archive has keep store the files of b whose contents only the cache has, if there are any.
func (s source) archive(ctx context.Context, chunks content.Store, b *bundle, keep func(func(io.Writer) error) (string, error)) (path string, err error) {
	files, err := unknownTo(ctx, chunks, b)
	files = slices.DeleteFunc(files, func(file *protocol.LostObject) bool { return len(b.copies[file.Object.ID]) == 0 })
	if err != nil || len(files) == 0 {
		return "", err
	}
	objects := objectsByID{}
	for _, o := range b.Objects {
		objects[o.Object.ID] = o.Object
	}
	return keep(func(w io.Writer) error {
		archive := tarexport.NewWriter(w)
		for _, file := range files {
			opened, _, err := s.open(ctx, b, &file.Object)
			if opened != nil {
				err = errors.Join(addFile(archive, file.Object, tree.Path(objects, file.Object.Links[0]), opened), opened.Close())
			}
			if err != nil {
				return err
			}
		}
		return archive.Close()
	})
}

func addFile(archive *tarexport.Writer, file tree.Object, path string, opened *blob.File) error {
	contents, err := tarexport.File(opened.File, file.Content.Size)
	if err != nil {
		return err
	}
	return archive.Add(file, []string{path}, contents)
}

type objectsByID map[tree.ID]tree.Object

func (m objectsByID) Object(id tree.ID) tree.Object { return m[id] }
