package content

import (
	"fmt"
	"slices"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// The codecs fail only on bad options.
var (
	bundler = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedBetterCompression), zstd.WithWindowSize(MaxCallBytes),
			zstd.WithEncoderConcurrency(4), zstd.WithLowerEncoderMem(true))
		return e
	})
	unbundler = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(MaxCallBytes))
		return d
	})
)

// Bundle compresses the bytes of one call's chunks together. Small files have
// much in common, and little to compress by themselves.
func Bundle(plains [][]byte) []byte {
	if len(plains) == 0 {
		return nil
	}
	return bundler().EncodeAll(slices.Concat(plains...), nil)
}

// Unbundle returns what Bundle was given, which had these sizes. The memory that
// it uses is bounded whatever the bundle claims.
func Unbundle(bundle []byte, sizes []int64) ([][]byte, error) {
	rest, err := unbundler().DecodeAll(bundle, nil)
	if err != nil {
		return nil, fmt.Errorf("%w in a bundle: %w", ErrCorrupt, err)
	}
	plains := make([][]byte, len(sizes))
	for i, size := range sizes {
		if size <= 0 || size > min(MaxChunk, int64(len(rest))) {
			return nil, fmt.Errorf("%w in a bundle: %d bytes are left for one of %d", ErrCorrupt, len(rest), size)
		}
		plains[i], rest = rest[:size:size], rest[size:]
	}
	if len(rest) > 0 {
		return nil, fmt.Errorf("%w in a bundle: %d bytes are left over", ErrCorrupt, len(rest))
	}
	return plains, nil
}
