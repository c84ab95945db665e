package control

import "github.com/kubecoda/kubecoda/internal/hoarding"

// The calls about a volume's hoard. None needs a server, and changes are durable
// when they return.
const (
	GetHoard Call[None, hoarding.Report] = "hoard"
	// SetProfiles replaces all the named profiles. What has not changed costs nothing.
	SetProfiles Call[[]hoarding.Profile, None] = "hoard/profiles"
)
