package content

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

// patched is a file in memory.
type patched struct {
	bytes []byte
}

func (p *patched) WriteAt(data []byte, offset int64) (int, error) {
	return copy(p.bytes[offset:], data), nil
}

func TestGapsOfCommonRangesMakeTheNewVersion(t *testing.T) {
	noise := make([]byte, 12<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	clear(noise[2<<20 : 5<<20])
	store := new(Memory)
	save := func(data []byte) Ref {
		ref, err := Save(t.Context(), store, bytes.NewReader(data), int64(len(data)))
		if err != nil {
			t.Fatal(err)
		}
		return ref
	}
	sizes := []int{0, 100, 300 << 10, 3 << 20, len(noise)}
	random := rand.New(rand.NewPCG(1, 2))
	for _, oldSize := range sizes {
		for _, newSize := range sizes {
			old, next := noise[:oldSize], slices.Clone(noise[:newSize])
			edits := min(newSize, random.IntN(4))
			for range edits {
				next[random.IntN(newSize)]++
			}
			from, to := save(old), save(next)
			common, err := Common(t.Context(), store, from, to)
			if err != nil {
				t.Fatal(err)
			}
			spool, result := patched{make([]byte, len(next))}, make([]byte, len(next))
			gaps := Gaps(common, to.Size)
			if err := DownloadRanges(t.Context(), store, to, gaps, &spool); err != nil {
				t.Fatal(err)
			}
			copy(result, old)
			var fetched int
			for _, gap := range gaps {
				fetched += copy(result[gap.From:gap.To], spool.bytes[gap.From:gap.To])
			}
			if !bytes.Equal(result, next) {
				t.Fatalf("patching %v of %d bytes does not give the new %d", gaps, len(old), len(next))
			}
			const zeros = 3 << 20 // a run of them that has changed is not looked into
			if most := max(len(next)-len(old), 0) + zeros + (edits+1)*3*MaxChunk; fetched > most {
				t.Fatalf("%d edits cost %d bytes, want at most %d", edits, fetched, most)
			}
		}
	}
}
