package controller

import (
	"testing"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
)

func TestOrderOfAccessModesDoesNotMatter(t *testing.T) {
	capability := func(mode csipb.VolumeCapability_AccessMode_Mode) *csipb.VolumeCapability {
		return &csipb.VolumeCapability{AccessMode: &csipb.VolumeCapability_AccessMode{Mode: mode}}
	}
	var (
		once      = capability(csipb.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER)
		oncePod   = capability(csipb.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER)
		readMany  = capability(csipb.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY)
		writeMany = capability(csipb.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER)
	)
	for _, c := range []struct {
		modes                                    []*csipb.VolumeCapability
		isWritable, writerIsAlone, readerIsAlone bool
	}{
		{[]*csipb.VolumeCapability{once}, true, true, true},
		{[]*csipb.VolumeCapability{oncePod}, true, true, true},
		{[]*csipb.VolumeCapability{readMany}, false, false, false},
		{[]*csipb.VolumeCapability{writeMany}, true, false, false},
		{[]*csipb.VolumeCapability{once, readMany}, true, true, false},
		{[]*csipb.VolumeCapability{once, writeMany}, true, false, false},
		{[]*csipb.VolumeCapability{readMany, writeMany}, true, false, false},
		{[]*csipb.VolumeCapability{once, readMany, writeMany}, true, false, false},
	} {
		attributes := attributesFor(c.modes)
		for _, first := range c.modes {
			isWritable, writerIsAlone, readerIsAlone := IsWritable(first, attributes), IsForOneNode(first, attributes, false), IsForOneNode(first, attributes, true)
			if isWritable != c.isWritable || writerIsAlone != c.writerIsAlone || readerIsAlone != c.readerIsAlone {
				t.Errorf("%v, with %v first: writable %v, a writer alone %v, a reader alone %v", c.modes, first, isWritable, writerIsAlone, readerIsAlone)
			}
		}
	}
}
