package chunkindex

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// scanned is a blob whose every version is noted in a chunk index.
type scanned struct {
	ChunkIndex
	t    *testing.T
	data []byte
	root content.Ref
}

func newScanned(t *testing.T, data []byte) *scanned {
	db, err := kv.OpenMemory()
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	s := &scanned{ChunkIndex: ChunkIndex{DB: db, Scope: []byte("v")}, t: t, data: data}
	s.rescan()
	return s
}

func (s *scanned) update(change func(tx *kv.Tx)) {
	check(s.t, s.DB.Update(s.Scope, func(tx *kv.Tx) error {
		change(tx)
		return nil
	}))
}

func (s *scanned) rescan(changed ...content.Range) {
	m, err := content.Rescan(s.t.Context(), bytes.NewReader(s.data), int64(len(s.data)), s.root, changed, s.ChunkIndex)
	check(s.t, err)
	s.root = m.Root
	s.update(func(tx *kv.Tx) { NoteScan(tx, 1, m) })
}

func (s *scanned) rows() (n int) {
	s.update(func(tx *kv.Tx) {
		for range places.Scan(tx, nil, nil) {
			n++
		}
	})
	return n
}

// wantComplete checks that the chunk index has every index and leaf of the version, and not too much else.
func (s *scanned) wantComplete() {
	s.t.Helper()
	leaves, err := content.Leaves(s.t.Context(), s.ChunkIndex, s.root, 0, s.root.Size)
	check(s.t, err)
	for _, leaf := range leaves {
		if listed, err := s.Lists([]content.Ref{leaf.Ref}); err != nil || !listed[0] {
			s.t.Fatalf("the leaf at %d is not listed (%v)", leaf.Offset, err)
		}
	}
	if rows := s.rows(); rows > 2*len(leaves)+2*slack {
		s.t.Fatalf("%d leaves have %d rows", len(leaves), rows)
	}
}

func TestChunkIndexFollowsABlobThatIsOverwritten(t *testing.T) {
	const size = 24 << 20
	source := rand.NewChaCha8([32]byte{1})
	random := rand.New(source)
	noise := make([]byte, size)
	_, _ = source.Read(noise)
	for name, data := range map[string][]byte{
		"noise": noise, "zeros": make([]byte, size), "repeated indexes": bytes.Repeat(noise[:size/3], 3),
	} {
		t.Run(name, func(t *testing.T) {
			s := newScanned(t, data)
			for i := range int64(250) {
				from := random.Int64N(size / 3) // the copies in the rest stay as they are
				_, _ = source.Read(data[from : from+8192])
				s.rescan(content.Range{From: from, To: from + 8192})
				if i%10 == 0 {
					s.wantComplete()
				}
			}
			s.data = data[:1<<20]
			s.rescan()
			s.wantComplete()
			s.update(func(tx *kv.Tx) { Forget(tx, 1) })
			if rows := s.rows(); rows > 0 {
				t.Errorf("%d rows are left", rows)
			}
		})
	}
}
