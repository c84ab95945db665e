package blob

import (
	"hash/crc32"
	"io"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Proof shows, after the machine has stopped, whether the disk has what programs wrote to a
// blob that was never synced. The zero value asks for nothing.
type Proof struct {
	// Sum is the CRC-32C of the bytes of Ranges, which are sorted.
	Ranges []content.Range `cbor:"1,keyasint,omitempty"`
	Sum    uint32          `cbor:"2,keyasint,omitzero"`
}

// End returns where the last range ends.
func (p Proof) End() int64 {
	if len(p.Ranges) == 0 {
		return 0
	}
	return p.Ranges[len(p.Ranges)-1].To
}

// With returns a proof that also covers data, which lies at an offset from End on.
func (p Proof) With(data []byte, offset int64) Proof {
	ranges, end := slices.Clone(p.Ranges), offset+int64(len(data))
	if len(ranges) > 0 && p.End() == offset {
		ranges[len(ranges)-1].To = end
	} else {
		ranges = append(ranges, content.Range{From: offset, To: end})
	}
	return Proof{Ranges: ranges, Sum: crc32.Update(p.Sum, castagnoli, data)}
}

// WithRanges is With for bytes that it reads from file.
func (p Proof) WithRanges(file io.ReaderAt, ranges []content.Range) (Proof, error) {
	for _, r := range ranges {
		buffer := make([]byte, min(r.To-r.From, copyStep))
		for at := r.From; at < r.To; at += copyStep {
			data := buffer[:min(r.To-at, copyStep)]
			if _, err := file.ReadAt(data, at); err != nil {
				return p, err
			}
			p = p.With(data, at)
		}
	}
	return p, nil
}

// Bears reports whether a blob has the bytes of a proof.
func (d Dir) Bears(number uint64, proof Proof) bool {
	file, err := d.Open(number)
	if err != nil {
		return false
	}
	defer file.Close()
	found, err := Proof{}.WithRanges(file, proof.Ranges)
	return err == nil && found.Sum == proof.Sum
}
