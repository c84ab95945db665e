package content

import (
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"
)

// The codecs fail only on bad options.
var (
	bundler   = sync.OnceValue(func() *zstd.Encoder { return newBundler(zstd.SpeedBetterCompression, min(4, runtime.GOMAXPROCS(0))) })
	unbundler = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(MaxCallBytes))
		return d
	})
)

func newBundler(level zstd.EncoderLevel, atOnce int) *zstd.Encoder {
	e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithWindowSize(MaxCallBytes), zstd.WithEncoderConcurrency(atOnce), zstd.WithLowerEncoderMem(true))
	return e
}

// Bundle compresses the bytes of one call's chunks together. Small files have
// much in common, and little to compress by themselves.
func Bundle(plains [][]byte) []byte {
	if len(plains) == 0 {
		return nil
	}
	return bundler().EncodeAll(slices.Concat(plains...), nil)
}

// tightest is an encoder that saves another 7% of source files, for five times
// the work. There is one, and only while it is used: it takes 40 MiB.
var tightest struct {
	sync.Mutex
	encoder *zstd.Encoder
	// idle is nil while there is no encoder, and none is being made.
	idle *time.Timer
}

const tightestKeptFor = 10 * time.Second

// BundleTightly is Bundle at its best, if there is time for that once the encoder is free.
func BundleTightly(plains [][]byte, hasTime func() bool) []byte {
	if len(plains) > 0 && hasTime() {
		if bundle := bundleTightly(plains, hasTime); bundle != nil {
			return bundle
		}
	}
	return Bundle(plains)
}

func bundleTightly(plains [][]byte, hasTime func() bool) []byte {
	t := &tightest
	t.Lock()
	defer t.Unlock()
	if t.idle == nil {
		t.idle = time.AfterFunc(tightestKeptFor, func() { setTightest(nil) })
		// Its first use is slow, so no call waits for that.
		go func() {
			encoder := newBundler(zstd.SpeedBestCompression, 1)
			encoder.EncodeAll(slices.Concat(plains...), nil)
			setTightest(encoder)
		}()
	}
	if t.encoder == nil || !hasTime() {
		return nil
	}
	t.idle.Reset(tightestKeptFor)
	return t.encoder.EncodeAll(slices.Concat(plains...), nil)
}

func setTightest(encoder *zstd.Encoder) {
	t := &tightest
	t.Lock()
	defer t.Unlock()
	if encoder == nil {
		t.encoder, t.idle = nil, nil
	} else if t.idle != nil {
		t.encoder = encoder
	}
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
