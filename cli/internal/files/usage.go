package files

import (
	"context"
	"path"
	"strings"

	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Usage is what lies in a directory and below it, counted as a volume's capacity is: by the
// files' sizes, and a file with several names once.
type Usage struct {
	Bytes int64
	// Files counts the files, directories and links.
	Files int64
}

// Measure returns the usage of the directory top, under ".", and of those up to depth levels below it.
func Measure(ctx context.Context, v *transfer.Volume, top tree.ID, depth int) (map[string]Usage, error) {
	usage, counted := map[string]Usage{}, map[tree.ID]bool{}
	err := Walk(ctx, v, top, func(dir string, entries []transfer.Entry) error {
		var own Usage
		for _, entry := range entries {
			if !counted[entry.ID] {
				own.Bytes, own.Files = own.Bytes+entry.Content.Size, own.Files+1
			}
			if len(entry.Links) > 1 {
				counted[entry.ID] = true
			}
		}
		for ; ; dir = path.Dir(dir) {
			if dir == "." || strings.Count(dir, "/") < depth {
				usage[dir] = Usage{Bytes: usage[dir].Bytes + own.Bytes, Files: usage[dir].Files + own.Files}
			}
			if dir == "." {
				return nil
			}
		}
	})
	return usage, err
}
