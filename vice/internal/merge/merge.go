// Package merge combines two versions of a file that grew from one base: the
// resolvers MergeText and Append. It works on bytes and lines that end in LF,
// so it changes no encoding and no line end.
package merge

import (
	"bytes"
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// ErrCannot means that the versions do not merge, so both must be kept.
var ErrCannot = errors.New("the versions cannot be merged")

// Versions are the inputs of a merge.
type Versions struct {
	Base, Server, Local content.Ref
	// Appended is for Lines: how many bytes at the end of Server came from appends.
	Appended int64
}

// Run merges versions with resolver, and stores the result in chunks.
func Run(ctx context.Context, chunks content.Store, resolver protocol.Resolver, versions Versions) (content.Ref, error) {
	switch resolver {
	case protocol.MergeText:
		return mergeText(ctx, chunks, versions)
	case protocol.Append:
		return mergeAppend(ctx, chunks, versions)
	case Lines:
		return mergeLines(ctx, chunks, versions)
	default:
		return content.Ref{}, ErrCannot
	}
}

func isBinary(data []byte) bool { return bytes.IndexByte(data, 0) >= 0 }
