package rpc

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

// Two bytes on the wire can be a whole struct in memory. A message's weight
// estimates its size once decoded, and is checked before that.
const (
	elementWeight = 32 // of a string, or of an element of a list
	fieldWeight   = 24 // of each field that a message's type has, set or not

	// A message weighs at most leastWeight plus weightPerByte for each of its
	// bytes, and never more than maxWeight.
	leastWeight   = 4 << 20
	weightPerByte = 24
	maxWeight     = 192 << 20

	// maxPlain bounds the bytes of the messages that carry neither records nor chunks.
	maxPlain = 4 << 20
)

// maxAnswer bounds the memory of all the replies to one call: that of about two
// million objects.
var maxAnswer = 1 << 30

// weigh returns the weight of an encoded message, or a lower bound once that
// passes limit. Malformed bytes weigh nothing more: decoding refuses them.
func weigh(data []byte, kind protoreflect.MessageDescriptor, limit int) int {
	weight := fieldWeight * kind.Fields().Len()
	for len(data) > 0 && weight <= limit {
		number, wireType, tagSize := protowire.ConsumeTag(data)
		if tagSize < 0 {
			break
		}
		size := protowire.ConsumeFieldValue(number, wireType, data[tagSize:])
		if size < 0 {
			break
		}
		switch field := kind.Fields().ByNumber(number); {
		case field == nil:
			weight += tagSize + size
		case field.Message() != nil && wireType == protowire.BytesType:
			inner, _ := protowire.ConsumeBytes(data[tagSize:])
			weight += elementWeight + weigh(inner, field.Message(), limit-weight)
		case field.Kind() == protoreflect.BytesKind || field.Kind() == protoreflect.StringKind:
			weight += elementWeight + size
		case field.IsList():
			weight += 8 * size
		}
		data = data[tagSize+size:]
	}
	return weight
}

// weighingCodec is gRPC's own codec, but refuses what is too heavy to decode.
type weighingCodec struct{ encoding.CodecV2 }

// declared is a message that is left undecoded, with a refusal, if it is over a size.
type declared struct {
	proto.Message
	size    int64
	refusal error
}

func newCodec() encoding.CodecV2 { return weighingCodec{encoding.GetCodecV2(protocodec.Name)} }

func (c weighingCodec) Unmarshal(data mem.BufferSlice, into any) error {
	m, isMessage := into.(proto.Message)
	if !isMessage {
		return c.CodecV2.Unmarshal(data, into)
	}
	if d, isDeclared := into.(*declared); isDeclared {
		if m = d.Message; int64(data.Len()) > d.size {
			d.refusal = protocol.Errorf(protocol.ErrInvalid, "the request is larger than the %d bytes declared", d.size)
			return nil
		}
	}
	buffer := data.MaterializeToBuffer(mem.DefaultBufferPool())
	defer buffer.Free()
	return unmarshal(buffer.ReadOnlyData(), m)
}

func unmarshal(data []byte, m proto.Message) error {
	limit := min(leastWeight+weightPerByte*len(data), maxWeight)
	switch m.(type) {
	case *vicepb.Batch, *vicepb.Chunks, *vicepb.Outcome:
	default:
		if limit = min(limit, 4*maxPlain); len(data) > maxPlain {
			return protocol.Errorf(protocol.ErrInvalid, "such a message has at most %d bytes", maxPlain)
		}
	}
	if weigh(data, m.ProtoReflect().Descriptor(), limit) > limit {
		return protocol.Errorf(protocol.ErrInvalid, "the message has too many parts for its %d bytes", len(data))
	}
	return proto.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(data, m)
}

// weightOf estimates the memory that is kept of a reply.
func weightOf(reply any) int {
	m, _ := reply.(proto.Message)
	weight := proto.Size(m) + 1024
	if list, isList := m.(interface{ GetObjects() []*vicepb.Object }); isList {
		for _, o := range list.GetObjects() {
			weight += 384 + 2*elementWeight*(len(o.GetLinks())+len(o.GetXattrs()))
		}
	}
	return weight
}

// collect is receive for a call whose replies are kept, and so must end.
func collect[Request, Reply any](
	ctx context.Context,
	call func(context.Context, Request, ...grpc.CallOption) (grpc.ServerStreamingClient[Reply], error),
	request Request,
	use func(*decoder, *Reply),
) error {
	weight := 0
	return receive(ctx, call, request, func(d *decoder, m *Reply) {
		if weight += weightOf(m); weight > maxAnswer {
			d.err = protocol.Errorf(protocol.ErrInvalid, "Vice's answer would take over %d MiB of memory", maxAnswer>>20)
			return
		}
		use(d, m)
	})
}
