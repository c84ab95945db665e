package content

import (
	"context"
	"errors"
	"fmt"
	"sync"
)

// ErrMissing reports a chunk that a store does not have.
var ErrMissing = errors.New("no such chunk")

// Memory is a Store that keeps its chunks in memory. The zero Memory is empty.
type Memory struct {
	mu     sync.Mutex
	chunks map[Ref][]byte
}

// Has implements Store.
func (m *Memory) Has(_ context.Context, refs []Ref) ([]bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	has := make([]bool, len(refs))
	for i, ref := range refs {
		has[i] = m.chunks[ref] != nil
	}
	return has, nil
}

// Put implements Store.
func (m *Memory) Put(_ context.Context, chunks []Chunk) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.chunks == nil {
		m.chunks = map[Ref][]byte{}
	}
	for _, chunk := range chunks {
		children, err := chunk.Children()
		if err != nil {
			return err
		}
		for _, child := range children {
			if m.chunks[child] == nil {
				return fmt.Errorf("%w: %s, which %s lists", ErrMissing, child.Hash, chunk.Ref.Hash)
			}
		}
		m.chunks[chunk.Ref] = chunk.Packed
	}
	return nil
}

// Get implements Source.
func (m *Memory) Get(_ context.Context, refs []Ref) ([]Chunk, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	chunks := make([]Chunk, len(refs))
	for i, ref := range refs {
		if chunks[i] = (Chunk{Ref: ref, Packed: m.chunks[ref]}); chunks[i].Packed == nil {
			return nil, fmt.Errorf("%w: %s", ErrMissing, ref.Hash)
		}
	}
	return chunks, nil
}
