package files

import (
	"context"
	"fmt"
	"io"
	"path"

	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Cat fetches a file in windows that double. So a reader who wants only its start gets that
// soon and cheaply, and for one who wants all, the link seldom waits for a round trip.
const (
	firstWindow   = 256 << 10
	largestWindow = 32 << 20
)

// Cat writes the file at a path to w.
func Cat(ctx context.Context, v *transfer.Volume, name string, w io.Writer) error {
	o, err := Stat(ctx, v, name)
	if err != nil {
		return err
	}
	if o.Kind != tree.File {
		return fmt.Errorf("%s in the volume is a %s", printable.Name(path.Join("/", name)), o.Kind)
	}
	for at, length := int64(0), int64(firstWindow); at < o.Content.Size; length = min(2*length, largestWindow) {
		window, err := content.ReadWindow(ctx, v.Chunks(), o.Content, at, length)
		if err != nil {
			return err
		}
		if _, err := w.Write(window); err != nil {
			return err
		}
		at += int64(len(window))
	}
	return nil
}
