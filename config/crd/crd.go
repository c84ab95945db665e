// Package crd carries the CustomResourceDefinitions in the program, which upgrades them.
package crd

import "embed"

// Files has one manifest for each, in the directory bases.
//
//go:embed bases/*.yaml
var Files embed.FS
