package chunkstore

import (
	"bytes"
	"slices"
	"testing"

	"github.com/kubecoda/kubecoda/internal/content"
)

// FuzzPack puts any bytes before a record of a pack. The scan must find that record, and no
// chunk whose bytes differ from its hash.
func FuzzPack(f *testing.F) {
	recordOf := func(plain []byte) []byte { return appendRecord(nil, content.Pack(content.LeafOf(plain), plain)) }
	first, last := recordOf(make([]byte, 5000)), recordOf([]byte("the last chunk"))
	for _, data := range [][]byte{first, first[:headerSize], first[:len(first)-1], []byte(magic + magic), nil} {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		pack, end := slices.Concat(data, last), 0
		scanRecords(pack, func(offset int, chunk content.Chunk, _ []content.Ref) {
			record := appendRecord(nil, chunk)
			if plain, err := chunk.Unpack(); err != nil || !chunk.Ref.Matches(plain) || !bytes.HasPrefix(pack[offset:], record) {
				t.Errorf("%+v was found at %d: %v", chunk.Ref, offset, err)
			}
			end = offset + len(record)
		})
		if end <= len(data) {
			t.Error("the last record was not found")
		}
	})
}
