package protocol

import (
	"bytes"
	"errors"

	"github.com/fxamacker/cbor/v2"
	"github.com/zeebo/blake3"

	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	// PartBytes is the size of each part of a staged batch but the last. A part is
	// all that a broken connection loses of a call.
	PartBytes = 64 << 10
	// MaxStagedBytes bounds the parts of one commit together, and so Vice's memory.
	MaxStagedBytes = 128 << 20
	// MaxStagedRecords bounds its records, and each of its other lists.
	MaxStagedRecords = 500_000
)

// Staged stands for a batch that is sent to Vice in parts, ahead of its commit.
type Staged struct {
	Batch tree.ID `cbor:"1,keyasint"`
	Node  string  `cbor:"2,keyasint"`
	// Size and Digest are those of the parts together. They leave out the two fields
	// above, so the parts of a refused batch serve a new one with the same records.
	Size   int      `cbor:"3,keyasint"`
	Digest [32]byte `cbor:"4,keyasint"`
}

// Parts returns the number of parts.
func (s Staged) Parts() int { return (s.Size + PartBytes - 1) / PartBytes }

// PartSize returns the size of the part with the given index.
func (s Staged) PartSize(index int) int { return min(PartBytes, s.Size-index*PartBytes) }

// Validate refuses what stands for no batch that Vice could take.
func (s Staged) Validate() error {
	if s.Batch.IsZero() || s.Size <= 0 || s.Size > MaxStagedBytes {
		return Errorf(ErrInvalid, "a staged batch has an id, and at most %d bytes", MaxStagedBytes)
	}
	return CheckNode(s.Node)
}

// Matches reports whether data is the parts that s stands for.
func (s Staged) Matches(data []byte) bool { return blake3.Sum256(data) == s.Digest }

// The parts are cut from a sequence of CBOR values: a stagedHeader, and then the
// elements of the batch's lists. Each element is checked before the next is decoded,
// so that a few bytes cannot claim much memory.
type stagedHeader struct {
	Leading   int `cbor:"1,keyasint"`
	Records   int `cbor:"2,keyasint"`
	Context   int `cbor:"3,keyasint"`
	Databases int `cbor:"4,keyasint"`
	Atomic    int `cbor:"5,keyasint"`
	// Lost lacks its objects, of which there are LostObjects.
	Lost        *Lost `cbor:"6,keyasint,omitempty"`
	LostObjects int   `cbor:"7,keyasint,omitzero"`
}

func headerOf(b Batch) stagedHeader {
	h := stagedHeader{Leading: b.Leading, Records: len(b.Records), Context: len(b.Context), Databases: len(b.Databases), Atomic: len(b.Atomic)}
	if b.Lost != nil {
		h.Lost, h.LostObjects = b.Lost, len(b.Lost.Objects)
	}
	return h
}

func (h stagedHeader) longest() int {
	return max(h.Records, h.Context, h.Databases, h.Atomic, h.LostObjects)
}

// A batch always has the same encoding, so that its parts outlive a restart of its
// node. The options are constants, so making the codecs cannot fail.
var (
	stagedEncoding, _ = cbor.EncOptions{String: cbor.StringToByteString, Sort: cbor.SortBytewiseLexical}.UserBufferEncMode()
	stagedDecoding, _ = cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed, MaxArrayElements: MaxStagedRecords}.DecMode()
)

// Encode returns the parts of a batch, end to end.
func (b Batch) Encode() []byte {
	var out bytes.Buffer
	encodeEach(&out, []stagedHeader{headerOf(b)})
	encodeEach(&out, b.Records)
	encodeEach(&out, b.Context)
	encodeEach(&out, b.Databases)
	encodeEach(&out, b.Atomic)
	if b.Lost != nil {
		encodeEach(&out, b.Lost.Objects)
	}
	return out.Bytes()
}

func encodeEach[T any](out *bytes.Buffer, list []T) {
	for i := range list {
		_ = stagedEncoding.MarshalToBuffer(&list[i], out) // all their fields can be encoded
	}
}

// StagedAs returns what stands for a batch whose encoding is data.
func (b Batch) StagedAs(data []byte) Staged {
	return Staged{Batch: b.ID, Node: b.Node, Size: len(data), Digest: blake3.Sum256(data)}
}

// Decode returns the valid batch whose parts are data.
func (s Staged) Decode(data []byte) (Batch, error) {
	in := &sequence{data: data}
	header := decodeEach(in, 1, func(h stagedHeader) error {
		if h.longest() > MaxStagedRecords {
			return errors.New("it is too long")
		}
		return nil
	})
	b := Batch{ID: s.Batch, Node: s.Node}
	for _, h := range header {
		b.Leading = h.Leading
		b.Records = decodeEach(in, h.Records, tree.Record.Validate)
		b.Context = decodeEach(in, h.Context, validateContext)
		b.Databases = decodeEach(in, h.Databases, Database.validate)
		b.Atomic = decodeEach(in, h.Atomic, in.countMembers)
		if b.Lost = h.Lost; b.Lost != nil {
			b.Lost.Objects = decodeEach(in, h.LostObjects, LostObject.validate)
		}
	}
	if in.err == nil && len(in.data) > 0 {
		in.err = errors.New("it has bytes after its end")
	}
	if in.err != nil {
		return Batch{}, Errorf(ErrInvalid, "invalid batch: %v", in.err)
	}
	return b, b.Validate()
}

// sequence is what is left to decode, and the first thing that was wrong.
type sequence struct {
	data    []byte
	err     error
	members int
}

func (in *sequence) countMembers(set AtomicSet) error {
	if in.members += len(set.Records); in.members > MaxStagedRecords {
		return errors.New("its atomic sets are too large")
	}
	return nil
}

func decodeEach[T any](in *sequence, n int, validate func(T) error) []T {
	if in.err != nil || n <= 0 {
		return nil
	}
	list := make([]T, 0, min(n, len(in.data)))
	for len(list) < n && in.err == nil {
		var element T
		in.data, in.err = stagedDecoding.UnmarshalFirst(in.data, &element)
		if in.err == nil {
			in.err = validate(element)
		}
		list = append(list, element)
	}
	return list
}
