package control

import (
	"github.com/kubecoda/kubecoda/internal/hoarding"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// The calls about a volume's hoard. None needs a server, and changes are durable
// when they return.
const (
	GetHoard Call[None, hoarding.Report] = "hoard"
	// SetProfiles replaces all the named profiles. What has not changed costs nothing.
	SetProfiles Call[[]hoarding.Profile, None] = "hoard/profiles"
	// EditHoard changes the entries that belong to no named profile: all commands, or none.
	EditHoard Call[[]hoarding.Command, None] = "hoard/edit"
	// WalkHoard returns once the cache holds all of the hoard that it can for now.
	WalkHoard Call[None, hoarding.Report] = "hoard/walk"

	// StopSpy returns the files that programs have opened since StartSpy.
	StartSpy Call[None, tree.ID]          = "hoard/spy/start"
	StopSpy  Call[tree.ID, hoarding.Uses] = "hoard/spy/stop"
	// GetMisses returns what programs have lacked while offline, and ClearMisses forgets it.
	GetMisses   Call[None, hoarding.Uses] = "hoard/misses"
	ClearMisses Call[None, None]          = "hoard/misses/clear"
)
