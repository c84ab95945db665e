package control

import (
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// The calls about a volume's hoard. None needs a server, and changes are durable
// when they return.
const (
	GetHoard Call[None, hoardspec.Report] = "hoard"
	// SetProfiles replaces all the named profiles. What has not changed costs nothing.
	SetProfiles Call[[]hoardspec.Profile, None] = "hoard/profiles"
	// EditHoard changes the entries that belong to no named profile: all commands, or none.
	EditHoard Call[[]hoardspec.Command, None] = "hoard/edit"
	// WalkHoard returns once the cache holds all of the hoard that it can for now.
	WalkHoard Call[None, hoardspec.Report] = "hoard/walk"

	// StopSpy returns the files that programs have opened since StartSpy.
	StartSpy Call[None, tree.ID]           = "hoard/spy/start"
	StopSpy  Call[tree.ID, hoardspec.Uses] = "hoard/spy/stop"
	// GetMisses returns what programs have lacked while offline, and ClearMisses forgets it.
	GetMisses   Call[None, hoardspec.Uses] = "hoard/misses"
	ClearMisses Call[None, None]           = "hoard/misses/clear"
)
