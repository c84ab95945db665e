package csi

import "golang.org/x/sys/unix"

// DefaultKeepFree is the percentage that the cache leaves free of a disk that kubelet watches. By
// default kubelet evicts pods below 10% on its own disk, and below 15% on that of the images.
const DefaultKeepFree = 16

// keepFree returns the percentage of its disk that the cache is to leave free.
func (cfg Config) keepFree() int {
	switch {
	case cfg.KeepFree != nil:
		return *cfg.KeepFree
	case isSameDisk(cfg.StateDir, cfg.KubeletDir+"/pods"), isSameDisk(cfg.StateDir, "/"): // A container's root is on the images' disk.
		return DefaultKeepFree
	}
	return 0
}

// isSameDisk goes by size, because an overlay or a subvolume has a device number of its own.
// In doubt it says yes.
func isSameDisk(a, b string) bool {
	var ofA, ofB unix.Statfs_t
	if unix.Statfs(a, &ofA) != nil || unix.Statfs(b, &ofB) != nil {
		return true
	}
	return ofA.Blocks*uint64(ofA.Bsize) == ofB.Blocks*uint64(ofB.Bsize)
}
