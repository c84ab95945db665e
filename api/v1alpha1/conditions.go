package v1alpha1

// ConditionReady is true while a VolumeStorageGroup serves, and while a
// CodaVolume exists on its group with the settings in its spec.
const ConditionReady = "Ready"

// ConditionDegraded is true while a member of a VolumeStorageGroup is not ready,
// or has a problem.
const ConditionDegraded = "Degraded"

// ConditionProgressing is true while the members of a VolumeStorageGroup are on
// their way to what its spec asks for.
const ConditionProgressing = "Progressing"

// ConditionDeletionBlocked is true while a deleted VolumeStorageGroup waits for
// its volumes to be deleted. It goes on serving them.
const ConditionDeletionBlocked = "DeletionBlocked"

// Reasons in the conditions of a VolumeStorageGroup.
const (
	// Of Ready.
	ReasonServing  = "Serving"
	ReasonFounding = "Founding"
	ReasonNoQuorum = "NoQuorum"
	ReasonDataLost = "DataLost"

	// Of Degraded.
	ReasonMembersHealthy  = "MembersHealthy"
	ReasonMembersImpaired = "MembersImpaired"

	// Of Progressing.
	ReasonSettled     = "Settled"
	ReasonScaling     = "Scaling"
	ReasonReplacing   = "Replacing"
	ReasonUpdating    = "Updating"
	ReasonApplyFailed = "ApplyFailed"

	// Of DeletionBlocked.
	ReasonVolumesRemain = "VolumesRemain"
)

// Reasons in the conditions of a CodaVolume.
const (
	ReasonAvailable       = "Available"
	ReasonGroupNotFound   = "GroupNotFound"
	ReasonGroupNotReady   = "GroupNotReady"
	ReasonGroupDeleted    = "GroupDeleted"
	ReasonInvalidSettings = "InvalidSettings"
	ReasonViceError       = "ViceError"
	ReasonVolumeLost      = "VolumeLost"
)
