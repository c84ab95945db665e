package v1alpha1

// ConditionReady is true while a VolumeStorageGroup serves, and while a
// CodaVolume exists on its group with the settings in its spec.
const ConditionReady = "Ready"

// ConditionDeletionBlocked is true while a deleted VolumeStorageGroup waits for
// its volumes to be deleted. It goes on serving them.
const ConditionDeletionBlocked = "DeletionBlocked"

// Reasons in the conditions of a VolumeStorageGroup.
const (
	ReasonServing         = "Serving"
	ReasonMembersNotReady = "MembersNotReady"
	ReasonApplyFailed     = "ApplyFailed"
	ReasonVolumesRemain   = "VolumesRemain"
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
