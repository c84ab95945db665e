package volume

import (
	"fmt"
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

func TestSitesLeaveTheHubRoomToRevoke(t *testing.T) {
	var all protocol.Revocations
	fill := func(site string) (made int) {
		for ; ; made++ {
			r := protocol.Revocation{Holder: fmt.Sprint("n", made, "@", site), BySite: true}
			if checkRoom(all, r) != nil {
				return made
			}
			all = append(all, r)
		}
	}
	if made := fill("first"); made != protocol.MaxSiteRevocations {
		t.Errorf("one site has made %d revocations", made)
	}
	for site := range 10 {
		fill(fmt.Sprint("site", site))
	}
	if err := checkRoom(all, protocol.Revocation{Holder: "*@first"}); err != nil || len(all) != protocol.MaxSitesRevocations {
		t.Errorf("after %d revocations by sites, the hub gets %v", len(all), err)
	}
}
