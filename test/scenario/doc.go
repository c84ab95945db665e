// Package scenario tests KubeCoda as its users meet it: commands, separate
// processes, kernel mounts, and links that fail.
package scenario
