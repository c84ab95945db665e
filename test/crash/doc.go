// Package crash tests what a kill, a loss of power and a damaged disk leave of
// Venus's cache and of Vice's data. The power fails on a real ext4: see rig.Disk.
//
// Failure points lie where every step passes: a store's commits and syncs, blobs,
// packs and calls to Vice. A point is named by its label and its callers, so a new step
// is covered without being listed. `make test` takes the main points and a sample, and
// `make soak` all.
package crash
