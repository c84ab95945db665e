// Package crash tests what a kill, a loss of power and a damaged disk leave of
// Venus's cache and of Vice's data. The power fails on a real ext4: see rig.Disk.
package crash
