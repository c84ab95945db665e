// Package bench holds the benchmarks that `make bench` runs, each once. They time
// KubeCoda beside its references in the same run, and end with one table of ratios.
// A figure that misses its target fails its benchmark.
package bench
