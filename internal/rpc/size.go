package rpc

import (
	"context"
	"strconv"

	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"
)

// sizeHeader declares the size of an upload or a batch, which waits for its turn unread.
const sizeHeader = "coda-bytes"

func withSize(ctx context.Context, m proto.Message) context.Context {
	return metadata.AppendToOutgoingContext(ctx, sizeHeader, strconv.Itoa(proto.Size(m)))
}

// declaredSize assumes the worst of a client that declares none.
func declaredSize(ctx context.Context) int64 {
	for _, text := range metadata.ValueFromIncomingContext(ctx, sizeHeader) {
		if size, err := strconv.ParseInt(text, 10, 64); err == nil && size >= 0 {
			return min(size, MaxMessage)
		}
	}
	return MaxMessage
}
