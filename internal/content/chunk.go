package content

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"sync"

	"github.com/klauspost/compress/zstd"
	"github.com/zeebo/blake3"
)

const (
	// MaxChunk is the most bytes that a chunk holds before compression.
	MaxChunk = 192 << 10
	// MaxLevel bounds the height of a file's tree.
	MaxLevel = 12
	// MaxSize is the size of the largest file.
	MaxSize = 1 << 44

	childSize = len(Hash{}) + 8
)

// The first byte of a packed chunk says how the rest is encoded.
const (
	encodingRaw byte = iota
	encodingZstd
)

// ErrCorrupt reports a chunk that is not what its Ref says.
var ErrCorrupt = errors.New("corrupt chunk")

// Hash is the BLAKE3 hash of a chunk's level and bytes.
type Hash [32]byte

func (h Hash) String() string { return hex.EncodeToString(h[:8]) }

// Ref names a chunk and so all the file bytes below it. The zero Ref is the
// empty file, which has no chunk.
type Ref struct {
	Hash Hash `cbor:"1,keyasint"`
	// Size counts the file bytes below the chunk.
	Size int64 `cbor:"2,keyasint"`
	// Level is 0 for a chunk of file bytes, and above that for an index.
	Level uint8 `cbor:"3,keyasint,omitzero"`
}

// IsZero reports whether r is the empty file.
func (r Ref) IsZero() bool { return r == Ref{} }

// Validate refuses a Ref that no file can have.
func (r Ref) Validate() error {
	if r.IsZero() {
		return nil
	}
	if r.Size <= 0 || r.Size > MaxSize || r.Level > MaxLevel || r.Level == 0 && r.Size > MaxChunk {
		return fmt.Errorf("no chunk of level %d covers %d bytes", r.Level, r.Size)
	}
	return nil
}

// Matches reports whether plain is the chunk that r names.
func (r Ref) Matches(plain []byte) bool {
	return (r.Level > 0 || int64(len(plain)) == r.Size) && hash(r.Level, plain) == r.Hash
}

// LeafOf returns the Ref of a chunk of file bytes.
func LeafOf(plain []byte) Ref { return Ref{Hash: hash(0, plain), Size: int64(len(plain))} }

var hashers = sync.Pool{New: func() any { return blake3.New() }}

func hash(level uint8, plain []byte) (sum Hash) {
	h, _ := hashers.Get().(*blake3.Hasher)
	defer hashers.Put(h)
	h.Reset()
	_, _ = h.Write(plain) // a hasher never fails
	_, _ = h.Write([]byte{level})
	h.Sum(sum[:0])
	return sum
}

// Chunk is a chunk as it travels and as servers store it.
type Chunk struct {
	Ref    Ref
	Packed []byte
}

// The codecs fail only on bad options.
var (
	encoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderCRC(false), zstd.WithWindowSize(256<<10), zstd.WithLowerEncoderMem(true))
		return e
	})
	decoder = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(256<<10))
		return d
	})
)

// Pack encodes plain, compressed if that makes it smaller.
func Pack(ref Ref, plain []byte) Chunk {
	packed := encoder().EncodeAll(plain, append(make([]byte, 0, len(plain)+32), encodingZstd))
	if len(packed) > len(plain) {
		packed = append(append(packed[:0], encodingRaw), plain...)
	}
	return Chunk{Ref: ref, Packed: packed}
}

// Loose encodes plain without compressing it.
func Loose(ref Ref, plain []byte) Chunk {
	return Chunk{Ref: ref, Packed: append(append(make([]byte, 0, len(plain)+1), encodingRaw), plain...)}
}

// IfLoose returns the chunk's bytes, unchecked, if they are not compressed.
func (c Chunk) IfLoose() (plain []byte, isLoose bool) {
	if len(c.Packed) == 0 || c.Packed[0] != encodingRaw {
		return nil, false
	}
	return c.Packed[1:], true
}

// Unpack returns the chunk's bytes once they have been checked against its
// Ref. The memory that it uses is bounded whatever the chunk claims.
func (c Chunk) Unpack() ([]byte, error) {
	if len(c.Packed) == 0 || len(c.Packed) > MaxChunk+1 {
		return nil, fmt.Errorf("%w %s: %d bytes long", ErrCorrupt, c.Ref.Hash, len(c.Packed))
	}
	plain := c.Packed[1:]
	switch c.Packed[0] {
	case encodingRaw:
	case encodingZstd:
		var err error
		if plain, err = decoder().DecodeAll(plain, nil); err != nil {
			return nil, fmt.Errorf("%w %s: %w", ErrCorrupt, c.Ref.Hash, err)
		}
	default:
		return nil, fmt.Errorf("%w %s: unknown encoding %d", ErrCorrupt, c.Ref.Hash, c.Packed[0])
	}
	if len(plain) > MaxChunk || !c.Ref.Matches(plain) {
		return nil, fmt.Errorf("%w %s: its bytes do not match its hash and size", ErrCorrupt, c.Ref.Hash)
	}
	return plain, nil
}

// Children checks the chunk and returns the chunks that it lists, in file
// order. A chunk of file bytes has none.
func (c Chunk) Children() ([]Ref, error) {
	plain, err := c.Unpack()
	if err != nil || c.Ref.Level == 0 {
		return nil, err
	}
	return decodeIndex(c.Ref, plain)
}

func encodeIndex(children []Ref) []byte {
	plain := make([]byte, 0, len(children)*childSize)
	for _, child := range children {
		plain = binary.BigEndian.AppendUint64(append(plain, child.Hash[:]...), uint64(child.Size))
	}
	return plain
}

func decodeIndex(ref Ref, plain []byte) ([]Ref, error) {
	if len(plain)%childSize != 0 || len(plain) > ref.Cost() {
		return nil, fmt.Errorf("%w %s: not an index", ErrCorrupt, ref.Hash)
	}
	var (
		children []Ref
		total    int64
	)
	for ; len(plain) > 0; plain = plain[childSize:] {
		child := Ref{Hash: Hash(plain), Size: int64(binary.BigEndian.Uint64(plain[len(Hash{}):])), Level: ref.Level - 1}
		if child.IsZero() || child.Validate() != nil {
			return nil, fmt.Errorf("%w %s: lists a chunk of %d bytes", ErrCorrupt, ref.Hash, child.Size)
		}
		children = append(children, child)
		total += child.Size
	}
	if total != ref.Size {
		return nil, fmt.Errorf("%w %s: covers %d bytes, not %d", ErrCorrupt, ref.Hash, total, ref.Size)
	}
	return children, nil
}
