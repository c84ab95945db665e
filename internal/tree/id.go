package tree

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"sync/atomic"

	"github.com/zeebo/blake3"
)

// ID names an object, a record, a batch or a volume. A minted ID is a random
// Session followed by a counter.
type ID [16]byte

// Session identifies one start of one process that mints IDs.
type Session [10]byte

// Root is the ID of every volume's top directory.
var Root = ID{15: 1}

// IsZero reports whether id names nothing.
func (id ID) IsZero() bool { return id == ID{} }

// Session returns the session that minted id.
func (id ID) Session() Session { return Session(id[:]) }

// Compare orders IDs; those of one session come in the order of minting.
func (id ID) Compare(other ID) int { return bytes.Compare(id[:], other[:]) }

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Derive returns an ID that depends only on id and on the given words.
func (id ID) Derive(words ...string) ID {
	input := id[:]
	for _, word := range words {
		input = append(binary.AppendUvarint(input, uint64(len(word))), word...)
	}
	sum := blake3.Sum256(input)
	return ID(sum[:])
}

// Mint makes IDs that collide with no others, also when a disk is cloned or
// rolled back: it stores nothing. It is safe for concurrent use.
type Mint struct {
	session Session
	counter atomic.Uint64
}

// NewMint starts a session.
func NewMint() *Mint {
	var session Session
	_, _ = rand.Read(session[:]) // never fails
	return MintOf(session)
}

// MintOf returns a Mint for a session that the caller knows to be unique.
func MintOf(session Session) *Mint { return &Mint{session: session} }

// MintAfter returns a Mint that goes on with the session of last, far enough
// beyond it to pass the IDs that were made since it was noted.
func MintAfter(last ID) *Mint {
	const counterMask, leap = 1<<48 - 1, 1 << 24
	m := MintOf(last.Session())
	m.counter.Store(binary.BigEndian.Uint64(last[8:])&counterMask + leap)
	return m
}

// Next returns a new ID.
func (m *Mint) Next() (id ID) {
	binary.BigEndian.PutUint64(id[8:], m.counter.Add(1))
	copy(id[:], m.session[:])
	return id
}
