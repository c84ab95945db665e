// Package replication tests groups of real Vice processes, through the coda command,
// while they are killed, paused, partitioned, wiped and damaged.
//
// Repeat a run, or try others, with
//
//	go test ./test/replication -run Faults -seed 7 -rounds 3
package replication
