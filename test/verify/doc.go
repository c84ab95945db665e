// Package verify checks the coherence protocols exhaustively. It runs the
// production state machines of package coherence for two clients, a file and a
// volume stamp, with delayed messages, failures and failover, and visits every
// state that they can reach. `make verify` prints what it finds.
//
// The invariants CC and CC′ are those of Wing and Vaziri-Farahani, "A case study
// in model checking software systems" (1997). The races between invalidations
// and two-step fills are those of the TLA+ module invalidationQueue.
//
// It checks delegations in the same way: the production table of package delegation,
// with two or three nodes, delayed messages, broken streams, silence and new leaders.
package verify
