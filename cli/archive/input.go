package archive

import (
	"archive/tar"
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/mholt/archives"
)

const (
	blockSize = 512 // tar's
	// endMarkSize is how many zeros end a tar stream.
	endMarkSize = 2 * blockSize
)

// decompress returns the tar stream in r, which may be compressed.
func decompress(ctx context.Context, r io.Reader) (io.ReadCloser, error) {
	buffered := bufio.NewReaderSize(r, 1<<20)
	// A tar stream starts with a file's name, and some names look like compression: XGBoost like zlib.
	if block, err := buffered.Peek(blockSize); err == nil {
		if _, err := tar.NewReader(bytes.NewReader(block)).Next(); !errors.Is(err, tar.ErrHeader) {
			return io.NopCloser(buffered), nil
		}
	} else if !errors.Is(err, io.EOF) {
		return nil, err
	}
	format, stream, err := archives.Identify(ctx, "", buffered)
	switch format := format.(type) {
	case archives.Decompressor:
		return format.OpenReader(stream)
	case archives.Zip, archives.SevenZip, archives.Rar:
		return nil, fmt.Errorf("the input is a %s archive, not a tar stream; unpack it, and pack its files with tar", strings.TrimPrefix(format.Extension(), "."))
	}
	if err != nil && !errors.Is(err, archives.NoMatch) {
		return nil, fmt.Errorf("the input is not a tar stream, or is damaged at its start: %w", err)
	}
	return io.NopCloser(stream), nil
}

// input reads a tar stream. Unlike tar.Reader alone, it gives io.EOF only for one that is whole.
type input struct {
	*tar.Reader

	raw     *zeroCounter
	entries int
}

func newInput(r io.Reader) *input {
	raw := &zeroCounter{Reader: bufio.NewReaderSize(r, 64<<10)}
	return &input{Reader: tar.NewReader(raw), raw: raw}
}

// next returns the next entry.
func (in *input) next() (*tar.Header, error) {
	_, err := io.Copy(io.Discard, in.Reader) // so that zeros in contents do not pass for the end mark
	var h *tar.Header
	if err == nil {
		in.raw.zeros = 0
		h, err = in.Next()
	}
	switch {
	case err == nil || errors.Is(err, tar.ErrInsecurePath):
		in.entries++
		return h, nil
	case errors.Is(err, io.EOF) && in.raw.zeros >= endMarkSize:
		return nil, in.finish()
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return nil, fmt.Errorf("the input is not a whole tar stream: it ends after %d entries, with no end mark", in.entries)
	default:
		return nil, fmt.Errorf("the input is not a tar stream, or is damaged after %d entries: %w", in.entries, err)
	}
}

// finish reads what follows the end mark, which is also where compression has its
// checksum. It returns io.EOF if that is only padding.
func (in *input) finish() error {
	in.raw.zeros = 0
	switch n, err := io.Copy(io.Discard, in.raw); {
	case err != nil:
		return fmt.Errorf("the input is damaged or cut short: %w", err)
	case in.raw.zeros < n:
		return fmt.Errorf("more follows the end mark after %d entries; to import several archives, join them with tar --concatenate", in.entries)
	}
	return io.EOF
}

// zeroCounter counts the zeros that end what has passed through it.
type zeroCounter struct {
	io.Reader

	zeros int64
}

func (z *zeroCounter) Read(p []byte) (int, error) {
	n, err := z.Reader.Read(p)
	others := len(bytes.TrimRight(p[:n], "\x00"))
	if others > 0 {
		z.zeros = 0
	}
	z.zeros += int64(n - others)
	return n, err
}
