// Package retryqueue repeats named jobs until they succeed. Jobs of different names
// never wait for each other, and those of one name never overlap.
package retryqueue

import (
	"context"
	"sync"
	"time"

	"k8s.io/client-go/util/workqueue"
)

const firstRetry = 500 * time.Millisecond

// Job does what is needed now. If again is positive, it is called after that long.
type Job func(ctx context.Context, name string) (again time.Duration, err error)

// Queue is safe for concurrent use.
type Queue struct {
	queue workqueue.TypedRateLimitingInterface[string]

	mu       sync.Mutex
	failures map[string]error
}

// New returns an empty queue. Since each try may cost traffic, the wait after a
// failure doubles, up to lastRetry.
func New(lastRetry time.Duration) *Queue {
	return &Queue{
		queue:    workqueue.NewTypedRateLimitingQueue(workqueue.NewTypedItemExponentialFailureRateLimiter[string](firstRetry, lastRetry)),
		failures: make(map[string]error),
	}
}

// Add asks for a job at once, and forgives its earlier failures. It does not wait.
func (q *Queue) Add(name string) {
	q.queue.Forget(name)
	q.queue.Add(name)
}

// Failure returns the error of the job's last run.
func (q *Queue) Failure(name string) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.failures[name]
}

// Run does the jobs until ctx ends, and returns when none is running. It calls
// failed for each error that differs from the job's last.
func (q *Queue) Run(ctx context.Context, do Job, failed func(name string, err error)) {
	var running sync.WaitGroup
	defer running.Wait()
	context.AfterFunc(ctx, q.queue.ShutDown)
	for {
		name, closed := q.queue.Get()
		if closed {
			return
		}
		running.Go(func() {
			defer q.queue.Done(name)
			again, err := do(ctx, name)
			if ctx.Err() == nil && q.settle(name, again, err) {
				failed(name, err)
			}
		})
	}
}

func (q *Queue) settle(name string, again time.Duration, err error) (isNewFailure bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if err != nil {
		last := q.failures[name]
		q.failures[name] = err
		q.queue.AddRateLimited(name)
		return last == nil || last.Error() != err.Error()
	}
	delete(q.failures, name)
	q.queue.Forget(name)
	if again > 0 {
		q.queue.AddAfter(name, again)
	}
	return false
}
