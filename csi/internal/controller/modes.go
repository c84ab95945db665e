package controller

import (
	"slices"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
)

// kubelet tells a node only the first of a PersistentVolume's access modes. These attributes tell it of the others.
const (
	// writableAttribute is "true" if one mode writes and another only reads.
	writableAttribute = "writable"
	// sharedAttribute is on a volume that has modes for one node and for many. It is the widest of the latter.
	sharedAttribute = "shared"

	sharedToRead  = "ReadOnlyMany"
	sharedToWrite = "ReadWriteMany"
)

func writes(c *csipb.VolumeCapability) bool {
	mode := c.GetAccessMode().GetMode()
	return mode != csipb.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY && mode != csipb.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY
}

func isSingleNode(c *csipb.VolumeCapability) bool {
	return slices.Contains([]csipb.VolumeCapability_AccessMode_Mode{
		csipb.VolumeCapability_AccessMode_SINGLE_NODE_WRITER,
		csipb.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER,
		csipb.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER,
	}, c.GetAccessMode().GetMode())
}

// attributesFor returns the attributes of a PersistentVolume that has capabilities.
func attributesFor(capabilities []*csipb.VolumeCapability) map[string]string {
	var once, manyRead, manyWrite bool
	for _, c := range capabilities {
		once = once || isSingleNode(c)
		manyRead = manyRead || !writes(c)
		manyWrite = manyWrite || writes(c) && !isSingleNode(c)
	}
	attributes := map[string]string{}
	if manyRead && (once || manyWrite) {
		attributes[writableAttribute] = "true"
	}
	if once && manyWrite {
		attributes[sharedAttribute] = sharedToWrite
	} else if once && manyRead {
		attributes[sharedAttribute] = sharedToRead
	}
	if len(attributes) == 0 {
		return nil
	}
	return attributes
}

// IsWritable reports whether any access mode of a volume writes, given its first and its attributes.
func IsWritable(first *csipb.VolumeCapability, attributes map[string]string) bool {
	return writes(first) || attributes[writableAttribute] == "true"
}

// IsForOneNode reports whether a mount needs its volume to be on no other node, given the volume's
// first access mode and its attributes.
func IsForOneNode(first *csipb.VolumeCapability, attributes map[string]string, isReadOnly bool) bool {
	switch attributes[sharedAttribute] {
	case sharedToWrite:
		return false
	case sharedToRead:
		return !isReadOnly
	default:
		return isSingleNode(first)
	}
}
