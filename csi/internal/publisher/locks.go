package publisher

import (
	"context"
	"sync"
)

// locks is a mutex for each key. The zero value is ready for use.
type locks struct {
	held sync.Map // Key to a channel that is closed on unlock.
}

// lock waits for key until ctx ends.
func (l *locks) lock(ctx context.Context, key string) (unlock func(), err error) {
	mine := make(chan struct{})
	for {
		holder, taken := l.held.LoadOrStore(key, mine)
		if !taken {
			return func() { l.held.Delete(key); close(mine) }, nil
		}
		released, _ := holder.(chan struct{})
		select {
		case <-released:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
