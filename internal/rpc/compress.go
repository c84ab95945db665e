package rpc

import (
	"bytes"
	"context"
	"io"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"
	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"

	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

// uncompressed are the calls that are tiny, or hold only hashes and packed chunks.
// The others carry names and attributes, which shrink to a third.
var uncompressed = map[string]bool{
	vicepb.Vice_Probe_FullMethodName: true, vicepb.Vice_Pulse_FullMethodName: true,
	vicepb.Vice_Watch_FullMethodName: true, vicepb.Vice_Lease_FullMethodName: true, vicepb.Vice_Share_FullMethodName: true,
	vicepb.Vice_HasChunks_FullMethodName: true, vicepb.Vice_GetChunks_FullMethodName: true, vicepb.Vice_PutChunks_FullMethodName: true,
	vicepb.Vice_MendChunks_FullMethodName: true,
}

func compressed(method string, options []grpc.CallOption) []grpc.CallOption {
	if uncompressed[method] {
		return options
	}
	return append(options, grpc.UseCompressor(zstdCompressor{}.Name())) // the server answers in kind
}

func compressUnary(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	return invoke(ctx, method, request, reply, conn, compressed(method, options)...)
}

func compressStream(
	ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption,
) (grpc.ClientStream, error) {
	return open(ctx, desc, conn, method, compressed(method, options)...)
}

func init() { encoding.RegisterCompressor(zstdCompressor{}) }

// messageWindow bounds the memory that it takes to unpack a message. gRPC stops
// reading one that unpacks to more than MaxMessage.
const messageWindow = 256 << 10

// The codecs fail only on bad options.
var (
	messageEncoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderCRC(false), zstd.WithWindowSize(messageWindow), zstd.WithLowerEncoderMem(true),
			zstd.WithEncoderConcurrency(min(4, runtime.GOMAXPROCS(0))))
		return e
	})
	messageDecoders = sync.Pool{New: func() any {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(messageWindow), zstd.WithDecodeBuffersBelow(0))
		return d
	}}
)

// zstdCompressor implements encoding.Compressor.
type zstdCompressor struct{}

func (zstdCompressor) Name() string { return "zstd" }

func (zstdCompressor) Compress(w io.Writer) (io.WriteCloser, error) {
	return &messageWriter{out: w}, nil
}

type messageWriter struct {
	bytes.Buffer
	out io.Writer
}

func (w *messageWriter) Close() error {
	_, err := w.out.Write(messageEncoder().EncodeAll(w.Bytes(), nil))
	return err
}

func (zstdCompressor) Decompress(r io.Reader) (io.Reader, error) {
	decoder, _ := messageDecoders.Get().(*zstd.Decoder)
	return &messageReader{decoder: decoder}, decoder.Reset(r)
}

// messageReader gives its decoder back at the message's end.
type messageReader struct {
	decoder *zstd.Decoder
	err     error
}

func (r *messageReader) Read(p []byte) (n int, err error) {
	if r.err == nil {
		if n, r.err = r.decoder.Read(p); r.err != nil {
			_ = r.decoder.Reset(nil) // only lets go of the message
			messageDecoders.Put(r.decoder)
		}
	}
	return n, r.err
}
