package merge

import (
	"bytes"
	"context"
	"io"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
)

// lookBack is how far before its end a version is searched for a line.
const lookBack = 1 << 20

// maxAppend is the size of the largest version that Append takes. A few chunks
// that list each other again and again can stand for a file of any size.
const maxAppend = 16 << 30

// mergeAppend adds to the server's version what local added to base. It needs
// no chunk of base, and reads little more than what was added.
//
// A log that stays open is shipped at any byte, so base may end within a line
// that local goes on with. That beginning is then taken out of the server's
// version, and the line is added whole.
func mergeAppend(ctx context.Context, chunks content.Store, v Versions) (content.Ref, error) {
	if max(v.Server.Size, v.Local.Size) > maxAppend {
		return content.Ref{}, ErrCannot
	}
	local, err := content.Open(ctx, chunks, v.Local)
	if err != nil {
		return content.Ref{}, err
	}
	if err := checkExtends(local, v); err != nil {
		return content.Ref{}, err
	}
	server, err := content.Open(ctx, chunks, v.Server)
	if err != nil {
		return content.Ref{}, err
	}
	baseEnd, err := readBefore(local, v.Base.Size)
	if err != nil {
		return content.Ref{}, err
	}
	serverEnd, err := readBefore(server, v.Server.Size)
	if err != nil {
		return content.Ref{}, err
	}
	addedStart, err := io.ReadAll(io.LimitReader(local.From(v.Base.Size), lookBack))
	if err != nil {
		return content.Ref{}, err
	}
	if isBinary(serverEnd) || isBinary(addedStart) {
		return content.Ref{}, ErrCannot
	}
	if len(addedStart) == 0 {
		return v.Server, nil
	}

	newEnd, shift := joinLines(serverEnd, baseEnd, addedStart)
	merged, err := server.Splice(v.Server.Size-int64(len(serverEnd)),
		io.NewSectionReader(bytes.NewReader(newEnd), 0, int64(len(newEnd))), local.From(v.Base.Size+int64(shift)))
	if err != nil {
		return content.Ref{}, err
	}
	return merged.Save(ctx, chunks)
}

// checkExtends fails with ErrCannot unless local starts with all of base.
func checkExtends(local *content.Reader, v Versions) error {
	if v.Local.Size < v.Base.Size {
		return ErrCannot
	}
	start, err := local.Splice(v.Base.Size)
	if err == nil && start.Manifest.Root != v.Base {
		return ErrCannot
	}
	return err
}

func readBefore(r *content.Reader, end int64) ([]byte, error) {
	start := max(0, end-lookBack)
	return io.ReadAll(io.NewSectionReader(r, start, end-start))
}

// joinLines prepares the end of the server's version for what local added after the
// end of base, whose last line may be unfinished. It returns the new end, and by how
// much the bytes to take from local start before or after the added ones.
func joinLines(server, base, added []byte) (end []byte, shift int) {
	fragment := base[bytes.LastIndexByte(base, '\n')+1:]
	lines := bytes.SplitAfter(server, []byte("\n"))
	last := len(lines) - 1
	if len(fragment) > 0 {
		if bytes.Equal(lines[last], fragment) {
			return server, 0
		}
		// If local only ends the line, that stays where it is.
		var whole []byte
		if shift = lineEnd(added); shift > 0 {
			whole = slices.Concat(fragment, added[:shift])
		} else {
			shift = -len(fragment)
		}
		// An earlier merge may have made a line of it. One that base has too only looks the same.
		if places := placesOf(fragment, server); len(places) > len(placesOf(fragment, base)) {
			lines[places[len(places)-1]] = whole
		}
	}
	if len(lines[last]) > 0 {
		ending := "\n"
		if bytes.Contains(server, []byte("\r\n")) {
			ending = "\r\n"
		}
		lines = append(lines, []byte(ending))
	}
	return bytes.Join(lines, nil), shift
}

// placesOf returns the numbers of the finished lines of text that hold just line.
func placesOf(line, text []byte) (places []int) {
	for i, other := range bytes.SplitAfter(text, []byte("\n")) {
		if rest, found := bytes.CutPrefix(other, line); found && lineEnd(rest) > 0 {
			places = append(places, i)
		}
	}
	return places
}

// lineEnd returns the length of the line end that data starts with, or 0.
func lineEnd(data []byte) int {
	switch {
	case bytes.HasPrefix(data, []byte("\n")):
		return 1
	case bytes.HasPrefix(data, []byte("\r\n")):
		return 2
	}
	return 0
}
