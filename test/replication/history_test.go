package replication

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// register is a volume seen as one value, the time of its root, and its stamp.
type register struct {
	stamp uint64
	value int64
}

// registerModel: a write, whose input is its value, takes the next stamp. A
// read, with no input, sees the last write.
func registerModel(first register) porcupine.Model {
	return porcupine.Model{
		Init: func() any { return first },
		Step: func(state, input, output any) (bool, any) {
			now, _ := state.(register)
			if value, isWrite := input.(int64); isWrite {
				now = register{now.stamp + 1, value}
			}
			return output == now, now
		},
	}
}

func TestModelRefusesWrongHistories(t *testing.T) {
	write := porcupine.Operation{Input: int64(7), Output: register{2, 7}, Call: 1, Return: 2}
	for name, test := range map[string]struct {
		next porcupine.Operation
		want bool
	}{
		"a fresh read":        {porcupine.Operation{Output: register{2, 7}}, true},
		"a stale read":        {porcupine.Operation{Output: register{1, 0}}, false},
		"a lost commit":       {porcupine.Operation{Input: int64(8), Output: register{2, 8}}, false},
		"a commit made twice": {porcupine.Operation{Input: int64(8), Output: register{4, 8}}, false},
	} {
		test.next.Call, test.next.Return = 3, 4
		if porcupine.CheckOperations(registerModel(register{1, 0}), []porcupine.Operation{write, test.next}) != test.want {
			t.Errorf("the model is wrong about %s", name)
		}
	}
}

// history is the calls that clients have made to one volume, at any member.
type history struct {
	t       testing.TB
	servers []string
	volume  protocol.Volume
	began   time.Time

	mu         sync.Mutex
	operations []porcupine.Operation
}

func (h *history) length() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.operations)
}

// run is one client. It repeats each call until some member answers it, so
// every operation has a known outcome.
func (h *history) run(stop <-chan struct{}, id int, random *rand.Rand) {
	mint := tree.NewMint()
	for {
		select {
		case <-stop:
			return
		case <-time.After(20 * time.Millisecond): // only to leave the machine to others
		}
		operation := porcupine.Operation{ClientId: id, Call: int64(time.Since(h.began))}
		call := h.read
		if random.IntN(2) == 0 {
			value := random.Int64()
			batch := protocol.Batch{ID: mint.Next(), Node: "client", Leading: 1, Records: []tree.Record{{
				ID: mint.Next(), Op: tree.OpSet, Object: tree.Root, Kind: tree.Dir, Attribute: tree.Mtime, Value: tree.Value{Number: value},
			}}}
			operation.Input, call = value, func(ctx context.Context, client *rpc.Client) (register, error) {
				outcome, err := client.Reintegrate(ctx, h.volume.ID, batch)
				return register{outcome.Stamp, value}, err
			}
		}
		result, err := h.try(random, call)
		// A leader whose disk has just filled up refuses a commit until it has handed over.
		for (errors.Is(err, protocol.ErrUnavailable) || errors.Is(err, protocol.ErrNoSpace)) && h.t.Context().Err() == nil {
			time.Sleep(20 * time.Millisecond) // as above
			result, err = h.try(random, call)
		}
		if err != nil {
			h.t.Errorf("client %d: %v", id, err)
			return
		}
		operation.Output, operation.Return = result, int64(time.Since(h.began))
		h.mu.Lock()
		h.operations = append(h.operations, operation)
		h.mu.Unlock()
	}
}

// try makes a call at a random member. It gives some up early, while they may yet commit.
func (h *history) try(random *rand.Rand, call func(context.Context, *rpc.Client) (register, error)) (register, error) {
	ctx, cancel := context.WithTimeout(h.t.Context(), 500*time.Millisecond)
	defer cancel()
	client, err := rpc.Dial(ctx, []string{h.servers[random.IntN(len(h.servers))]}, insecure)
	if err != nil {
		return register{}, err
	}
	defer client.Close()
	if random.IntN(4) == 0 {
		defer time.AfterFunc(time.Duration(random.IntN(5000))*time.Microsecond, cancel).Stop()
	}
	return call(ctx, client)
}

func (h *history) read(ctx context.Context, client *rpc.Client) (register, error) {
	volume, err := client.Volume(ctx, h.volume.Name)
	if err != nil {
		return register{}, err
	}
	listing, err := client.List(ctx, volume.ID, tree.Root, volume.Stamp)
	if err != nil {
		return register{}, err
	}
	return register{listing.Stamp, listing.Objects[0].Mtime}, nil
}
