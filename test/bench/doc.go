// Package bench holds the timed benchmarks that `make bench` runs. Each times
// KubeCoda beside a reference in the same run, and reports the ratio. A file covers
// one kind of work, and compare_test.go has what they share.
package bench
