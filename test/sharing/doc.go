// Package sharing tests that nodes which use the same files behave as programs on one
// disk do. It uses real mounts with default settings.
package sharing
