// Package migration tests that what an earlier release has stored still opens, and that its
// unsent changes arrive. testdata/README.md says how that data was made.
package migration
