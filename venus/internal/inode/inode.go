// Package inode gives objects the inode numbers that programs see.
//
// A number is a hash of the object's ID, so it is the same on every node, and needs no
// server and no table. It has 63 bits, since some programs take it to be signed. The chance
// that any two of ten million objects share one is 1 in 180,000.
//
// A redirect gives an open file another ID. SQLite and log handlers compare the number at a
// name with the one that they have opened, to learn whether the name still leads to their
// file. So while a program writes a redirected file, that file keeps its number, and the
// object that it has left at the name shows another.
//
// Callers hold the volume's lock.
package inode

import (
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/mountstate"
)

// root is the number of the top directory.
const root = 1

// aliasRows holds the aliases by object, among the mount's rows.
const aliasRows kv.Table[alias] = 'a'

// alias is the number that an object shows in place of its own, while one of Writers is written.
type alias struct {
	Number  uint64       `cbor:"1,keyasint"`
	Writers []cache.Node `cbor:"2,keyasint"`
}

// Numbers are the inode numbers of one mounted volume.
type Numbers struct {
	meta    *metadata.Store
	mount   *mountstate.Mount
	aliases map[tree.ID]alias
}

// New returns numbers with no aliases. Resume must follow.
func New(meta *metadata.Store, mount *mountstate.Mount) *Numbers {
	n := &Numbers{meta: meta, mount: mount, aliases: map[tree.ID]alias{}}
	meta.BeforeCommit(n.addAliases)
	return n
}

// Resume takes up the aliases that the mount's last process has left.
func (n *Numbers) Resume() error {
	return n.mount.Update(func(tx *kv.Tx) {
		for key, a := range aliasRows.Scan(tx, nil, nil) {
			n.aliases[tree.ID(key)] = a
		}
	})
}

// Of returns the number of an object.
func (n *Numbers) Of(object tree.ID) uint64 {
	if a, found := n.aliases[object]; found {
		return a.Number
	}
	return derive(object)
}

// OfOldVersion returns the number of a version that programs hold on to while its file has moved on.
func OfOldVersion(file tree.ID) uint64 { return derive(file.Derive("old")) }

func derive(object tree.ID) uint64 {
	if object == tree.Root {
		return root
	}
	return max(xxhash.Sum64(object[:])>>1, root+1)
}

func (n *Numbers) isWritten(node cache.Node) bool { return n.meta.Usage(node) == cache.Written }

func (n *Numbers) addAliases(tx *kv.Tx, effects cache.Effects) {
	for _, r := range effects.Redirects {
		if !n.isWritten(r.Node) {
			continue
		}
		writers := append(slices.Clone(n.aliases[r.From].Writers), r.Node)
		n.addAlias(tx, r.To, alias{Number: n.Of(r.From), Writers: writers})
		if r.Left != 0 {
			n.addAlias(tx, r.From, alias{Number: derive(r.To.Derive("left")), Writers: append(slices.Clone(writers), r.Left)})
		}
	}
}

func (n *Numbers) addAlias(tx *kv.Tx, object tree.ID, a alias) {
	n.mount.Keep(tx, func(tx *kv.Tx) { aliasRows.Put(tx, object[:], a) })
	n.meta.WhenDone(func(committed bool) {
		if committed {
			n.aliases[object] = a
		}
	})
}

// DropAliases gives objects their own numbers back if their writers have gone.
func (n *Numbers) DropAliases() error {
	for object, a := range n.aliases {
		if slices.ContainsFunc(a.Writers, n.isWritten) {
			continue
		}
		err := n.meta.Update(func(c *cache.Cache) error {
			n.mount.Keep(c.Tx(), func(tx *kv.Tx) { aliasRows.Delete(tx, object[:]) })
			n.mount.Invalidate(c, c.Renumbering(object))
			return nil
		})
		if err != nil {
			return err
		}
		delete(n.aliases, object)
	}
	return nil
}
