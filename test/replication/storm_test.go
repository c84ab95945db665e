package replication

import (
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/test/rig"
)

func TestStormDrainsExactlyOnce(t *testing.T) {
	const nodes, files = 150, 10
	g := rig.StartGroup(t)
	_, before := rig.Dial(t, rig.VolumeName, g.Addresses()...)
	g.Storm([]protocol.Volume{before}, nodes, files)
	if _, after := rig.Dial(t, rig.VolumeName, g.Addresses()...); after.Objects != 1+nodes*(1+files) || after.Stamp != before.Stamp+nodes {
		t.Errorf("after the storm the volume is %+v", after)
	}
}
