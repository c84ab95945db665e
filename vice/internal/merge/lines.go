package merge

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// Lines is what Vice does, where no rule names a resolver, with a version that only appends.
// It is Append, provided that the server's side has only appended too, and that both sides
// end with a whole line. Users cannot name it.
const Lines protocol.Resolver = "Lines"

// mergeLines cannot look for base in the server's version: a node that keeps a log open goes
// on from its own version, whose lines lie among those of others by now. It is enough that
// base has all of the server's version that did not come from appends.
func mergeLines(ctx context.Context, chunks content.Store, v Versions) (content.Ref, error) {
	head := v.Server.Size - v.Appended
	if head < 0 || head > v.Base.Size || v.Base.Size > min(v.Server.Size, v.Local.Size) || max(v.Server.Size, v.Local.Size) > maxAppend {
		return content.Ref{}, ErrCannot
	}
	serverHead, err := headOfLog(ctx, chunks, v.Server, head)
	if err != nil {
		return content.Ref{}, err
	}
	localHead, err := headOfLog(ctx, chunks, v.Local, head)
	if err != nil {
		return content.Ref{}, err
	}
	if serverHead != localHead {
		return content.Ref{}, ErrCannot
	}
	return mergeAppend(ctx, chunks, v)
}

// headOfLog returns the version that the first size bytes of a log make. It fails with
// ErrCannot if the log's last line is unfinished.
func headOfLog(ctx context.Context, chunks content.Store, log content.Ref, size int64) (content.Ref, error) {
	if log.IsZero() {
		return log, nil
	}
	r, err := content.Open(ctx, chunks, log)
	if err != nil {
		return content.Ref{}, err
	}
	var last [1]byte
	if n, err := r.ReadAt(last[:], log.Size-1); n == 0 {
		return content.Ref{}, err
	}
	if last[0] != '\n' {
		return content.Ref{}, ErrCannot
	}
	head, err := r.Splice(size)
	return head.Manifest.Root, err
}
