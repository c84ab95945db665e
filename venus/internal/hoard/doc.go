// Package hoard keeps in a volume's cache what its profiles name (thesis 5.3).
//
// The database holds rules. Each rule's path is bound to an object, and bound again
// when a name on the way changes. The objects that a binding takes in are marked in
// the cache, which from then on keeps count of them and lists those that it lacks.
// A walk marks what has changed and fetches from that list, so its cost depends on
// what there is to do, and not on the size of the hoard.
//
// The cache defers other nodes' changes to what is marked. A walk also fetches what those
// need, and then switches to them in one transaction; see cache.Switch.
package hoard
