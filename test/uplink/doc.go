// Package uplink tests what nodes send over bad links, and that it arrives: bytes
// are counted on the wire, and nothing is timed. With -full, as `make bench` runs
// them, the tests have the sizes of docs/performance.md and print its figures.
package uplink
