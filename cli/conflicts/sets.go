package conflicts

import (
	"context"
	"fmt"
	"strings"

	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// maxDiffs bounds the files of a set that Diff compares.
const maxDiffs = 20

// change is what keeping the local side of a set does to one path.
type change struct {
	Path   string `json:"path"`
	Action string `json:"action"`
}

func changesOf(files []protocol.KeptFile) (changes []change) {
	for _, file := range files {
		action := "replace"
		if file.Local.Kind == 0 {
			action = "remove"
		} else if file.Server.Kind == 0 {
			action = "add"
		}
		changes = append(changes, change{Path: printable.Name(file.Path), Action: action})
	}
	return changes
}

// diffSet lists the changes of a kept set, and compares the files that both sides have.
func diffSet(ctx context.Context, source Source, c protocol.Conflict) (string, error) {
	files, err := source.KeptFiles(ctx, c.ID)
	if err != nil {
		return "", err
	}
	var out strings.Builder
	for _, change := range changesOf(files) {
		fmt.Fprintf(&out, "  %-7s  %s\n", change.Action, change.Path)
	}
	compared := 0
	for _, file := range files {
		if file.Local.Kind != tree.File || file.Server.Kind != tree.File {
			continue
		}
		if compared++; compared > maxDiffs {
			out.WriteString("More files differ; export the conflict to compare them.\n")
			break
		}
		c.Path, c.Local, c.Server = file.Path, file.Local.Content, file.Server.Content
		diff, err := diffContents(ctx, source.Chunks(), c)
		if err != nil {
			return "", err
		}
		if !strings.HasPrefix(diff, "---") { // the line that says why there is no diff names no file
			out.WriteString(printable.Name(file.Path) + ": ")
		}
		out.WriteString(diff)
	}
	return out.String(), nil
}
