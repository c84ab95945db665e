package chunkstore

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
)

// Verify reads every chunk, and turns those that are damaged into holes. After
// each few it calls pace with the bytes read, which may delay or end the check.
func (p *Pool) Verify(ctx context.Context, pace func(bytes int64) error) (chunks, damaged int64, err error) {
	if err := p.Review(); err != nil {
		return 0, 0, err
	}
	err = p.eachRow(ctx, nil, func(rows []row) error {
		slices.SortFunc(rows, func(a, b row) int {
			return cmp.Or(cmp.Compare(a.at.Pack, b.at.Pack), cmp.Compare(a.at.Offset, b.at.Offset))
		})
		for run := range slices.Chunk(rows, 32) {
			refs, size := make([]content.Ref, len(run)), int64(0)
			for i, r := range run {
				refs[i], size = r.ref, size+int64(r.at.Length)
			}
			found, err := p.Find(ctx, refs)
			for _, chunk := range found {
				if chunks++; chunk.Packed == nil && p.isHole(chunk.Ref) {
					damaged++
				}
			}
			if err := errors.Join(err, pace(size)); err != nil {
				return err
			}
		}
		return nil
	})
	return chunks, damaged, err
}
