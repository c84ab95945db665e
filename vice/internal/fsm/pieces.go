package fsm

import (
	"bytes"
	"slices"

	"github.com/fxamacker/cbor/v2"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Raft sends an entry in one call, and hears no heartbeat while it stores one. So an
// entry above MaxEntry is sent in pieces, which are entries that only store their
// bytes, and is then applied by an assembly.
const (
	MaxEntry   = 4 << 20
	pieceBytes = 1 << 20
)

// pieces has its rows until their assembly, or else until the next fence, which
// would make their entry stale anyway.
const pieces kv.Table[[]byte] = 'p' // by assembly and number

// assembly stands for the entry that some pieces make up. It is a CBOR array, and an
// Entry is a map, so a release that knows no pieces stops here instead of going on
// without the entry.
type assembly struct {
	_    struct{} `cbor:",toarray"`
	ID   tree.ID
	Size int
}

func isAssembly(data []byte) bool {
	const majorTypeArray = 4
	return len(data) > 0 && data[0]>>5 == majorTypeArray
}

// Split calls propose for each piece of an encoded entry, and returns their assembly.
// The id must be new.
func (m *StateMachine) Split(id tree.ID, data []byte, propose func(piece []byte) error) ([]byte, error) {
	var number uint64
	for piece := range slices.Chunk(data, pieceBytes) {
		changes, err := m.db.Prepare(nil, func(tx *kv.Tx) error {
			pieces.Put(tx, kv.Key(id[:], kv.Number(number)), piece)
			return nil
		})
		if err == nil {
			err = propose(Entry{Changes: changes}.Encode())
		}
		if err != nil {
			return nil, err
		}
		number++
	}
	return cbor.Marshal(assembly{ID: id, Size: len(data)})
}

// decode returns the entry that data is or stands for. It uses up the pieces of an
// assembly; whole is false if a fence has taken some.
func decode(tx *kv.Tx, data []byte) (entry Entry, whole bool, err error) {
	if isAssembly(data) {
		var a assembly
		if err := cbor.Unmarshal(data, &a); err != nil {
			return entry, false, err
		}
		data = make([]byte, 0, a.Size)
		for number, piece := range pieces.Scan(tx, a.ID[:], nil) {
			data = append(data, piece...)
			pieces.Delete(tx, kv.Key(a.ID[:], number))
		}
		if len(data) != a.Size {
			return entry, false, nil
		}
	}
	return entry, true, cbor.Unmarshal(data, &entry)
}

func dropPieces(tx *kv.Tx) {
	for key := range pieces.Scan(tx, nil, nil) {
		pieces.Delete(tx, bytes.Clone(key))
	}
}
