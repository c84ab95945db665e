package conflicts

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"path"

	"github.com/aymanbagabas/go-udiff"
	"github.com/dustin/go-humanize"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tarexport"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// maxDiff is the size of the largest version that Diff compares by lines.
const maxDiff = 8 << 20

// Source has the versions that a volume's conflicts name.
type Source interface {
	Chunks() content.Store
	KeptFiles(ctx context.Context, conflict tree.ID) ([]protocol.KeptFile, error)
}

// Diff returns a unified diff from the server's version to the local one, or a
// line that says why there is none. The result holds the files' bytes as they are.
func Diff(ctx context.Context, source Source, c protocol.Conflict) (string, error) {
	switch c.Kind {
	case protocol.BothWrote:
		return diffContents(ctx, source.Chunks(), c)
	case protocol.SetKept:
		return diffSet(ctx, source, c)
	default:
		return "", nil
	}
}

func diffContents(ctx context.Context, chunks content.Source, c protocol.Conflict) (string, error) {
	sizes := fmt.Sprintf("server has %s, local has %s.\n", humanize.IBytes(uint64(c.Server.Size)), humanize.IBytes(uint64(c.Local.Size)))
	if max(c.Local.Size, c.Server.Size) > maxDiff {
		return "Too large to compare: " + sizes, nil
	}
	server, err := content.ReadAll(ctx, chunks, c.Server)
	if err != nil {
		return "", err
	}
	local, err := content.ReadAll(ctx, chunks, c.Local)
	if err != nil {
		return "", err
	}
	if bytes.IndexByte(server, 0) >= 0 || bytes.IndexByte(local, 0) >= 0 {
		return "Binary versions: " + sizes, nil
	}
	s := Summarize(c)
	return udiff.Unified(fmt.Sprintf("server/%s\t(%s)", s.Path, s.ServerNode), fmt.Sprintf("local/%s\t(%s)", s.Path, s.LocalNode), string(server), string(local)), nil
}

// Export writes a tar archive with a directory for each conflict, named by its
// ShortID. That holds conflict.json, and the versions under local/ and server/.
func Export(ctx context.Context, source Source, all []protocol.Conflict, w io.Writer) error {
	archive := tarexport.NewWriter(w)
	for _, c := range all {
		if err := export(ctx, source, c, archive); err != nil {
			return fmt.Errorf("exporting the conflict at %q: %w", c.Path, err)
		}
	}
	return archive.Close()
}

func export(ctx context.Context, source Source, c protocol.Conflict, archive *tarexport.Writer) error {
	files, err := filesOf(ctx, source, c)
	if err != nil {
		return err
	}
	described := struct {
		Summary
		Changes []change `json:"changes,omitempty"`
	}{Summary: Summarize(c)}
	if c.Kind == protocol.SetKept {
		described.Changes = changesOf(files)
	}
	file := tree.Object{Kind: tree.File, Traits: tree.Traits{Mode: 0o600}, Mtime: c.Time}
	summary, err := json.MarshalIndent(described, "", "  ")
	if err != nil {
		return err
	}
	summary = append(summary, '\n')
	err = archive.Add(file, []string{ShortID(c) + "/conflict.json"}, tarexport.Bytes(summary))
	if err != nil {
		return err
	}
	for _, f := range files {
		if err := exportVersion(ctx, source.Chunks(), c, "local", f.Path, f.Local, archive); err != nil {
			return err
		}
		if err := exportVersion(ctx, source.Chunks(), c, "server", f.Path, f.Server, archive); err != nil {
			return err
		}
	}
	return nil
}

// filesOf returns the two sides of each file that a conflict is about.
func filesOf(ctx context.Context, source Source, c protocol.Conflict) (files []protocol.KeptFile, err error) {
	if c.Kind == protocol.SetKept {
		return source.KeptFiles(ctx, c.ID)
	}
	for _, versions := range append([]protocol.Companion{{Local: c.Local, Server: c.Server}}, c.Companions...) {
		version := func(contents content.Ref) protocol.FileVersion {
			if contents.IsZero() && (c.Kind != protocol.BothWrote || versions.Suffix != "") {
				return protocol.FileVersion{}
			}
			return protocol.FileVersion{Kind: tree.File, Content: contents}
		}
		files = append(files, protocol.KeptFile{Path: c.Path + versions.Suffix, Local: version(versions.Local), Server: version(versions.Server)})
	}
	return files, nil
}

// exportVersion adds a file, a directory or a symlink to the archive.
func exportVersion(ctx context.Context, chunks content.Source, c protocol.Conflict, side, at string, version protocol.FileVersion, archive *tarexport.Writer) error {
	names := []string{path.Join(ShortID(c), side, path.Clean("/"+at))}
	o := tree.Object{Kind: version.Kind, Traits: tree.Traits{Mode: 0o700, Target: version.Target}, Mtime: c.Time}
	switch version.Kind {
	case tree.Dir, tree.Symlink:
		return archive.Add(o, names, nil)
	case tree.File:
		contents, err := tarexport.Chunks(ctx, chunks, version.Content)
		if err != nil {
			return err
		}
		o.Mode = 0o600
		return archive.Add(o, names, contents)
	default:
		return nil
	}
}
