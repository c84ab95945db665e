// Package simulation holds the property tests of disconnected operation. They
// drive the real cache, change log, reintegrator, certification and store
// through random histories, with only the kernel and the network left out.
//
// A failing history is shrunk, and printed with the seed that repeats it.
package simulation
