package conflicts

import (
	"archive/tar"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"path"

	"github.com/aymanbagabas/go-udiff"
	"github.com/dustin/go-humanize"

	"github.com/kubecoda/kubecoda/internal/closure"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// maxDiff is the size of the largest version that Diff compares by lines.
const maxDiff = 8 << 20

// Diff returns a unified diff from the server's version to the local one, or a
// line that says why there is none. The result holds the files' bytes as they are.
func Diff(ctx context.Context, chunks content.Source, c protocol.Conflict) (string, error) {
	if c.Kind != protocol.BothWrote {
		return "", nil
	}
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
func Export(ctx context.Context, chunks content.Source, all []protocol.Conflict, w io.Writer) error {
	archive := tar.NewWriter(w)
	for _, c := range all {
		if err := export(ctx, chunks, c, archive); err != nil {
			return fmt.Errorf("exporting the conflict at %q: %w", c.Path, err)
		}
	}
	return archive.Close()
}

func export(ctx context.Context, chunks content.Source, c protocol.Conflict, archive *tar.Writer) error {
	file := tree.Object{Kind: tree.File, Traits: tree.Traits{Mode: 0o600}, Mtime: c.Time}
	summary, err := json.MarshalIndent(Summarize(c), "", "  ")
	if err != nil {
		return err
	}
	summary = append(summary, '\n')
	err = closure.Add(archive, file, []string{ShortID(c) + "/conflict.json"}, io.NewSectionReader(bytes.NewReader(summary), 0, int64(len(summary))))
	if err != nil {
		return err
	}
	for _, versions := range append([]protocol.Companion{{Local: c.Local, Server: c.Server}}, c.Companions...) {
		for _, side := range [...]struct {
			name    string
			version content.Ref
		}{{"local", versions.Local}, {"server", versions.Server}} {
			if side.version.IsZero() && (c.Kind != protocol.BothWrote || versions.Suffix != "") {
				continue
			}
			reader, err := content.Open(ctx, chunks, side.version)
			if err != nil {
				return err
			}
			name := path.Join(ShortID(c), side.name, path.Clean("/"+c.Path+versions.Suffix))
			if err := closure.Add(archive, file, []string{name}, reader.From(0)); err != nil {
				return err
			}
		}
	}
	return nil
}
