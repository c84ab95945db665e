// Package ordering tests that Vice only ever has what a power cut at the writer could
// have left: whole versions of files, in the order of their writing. With -full, as
// `make soak` runs them, the tests take longer and have larger files.
package ordering
