package v1alpha1

// ConditionReady is true while a VolumeStorageGroup serves, while a CodaVolume
// exists on its group with the settings in its spec, and while a CodaNode reports
// that it reaches Vice.
const ConditionReady = "Ready"

// ConditionDegraded is true while a member of a VolumeStorageGroup is not ready,
// or has a problem.
const ConditionDegraded = "Degraded"

// ConditionProgressing is true while the members of a VolumeStorageGroup are on
// their way to what its spec asks for.
const ConditionProgressing = "Progressing"

// ConditionDeletionBlocked is true while a deleted VolumeStorageGroup waits for
// its volumes to be deleted, and while a deleted CodaVolume waits for nodes to send
// their changes. Both go on serving.
const ConditionDeletionBlocked = "DeletionBlocked"

// ConditionSecured is true while a VolumeStorageGroup has a CA to sign with, and
// Vice knows which nodes are revoked.
const ConditionSecured = "Secured"

// ConditionHoarded is true while every node that a HoardProfile selects has a
// current report that it has cached all of it.
const ConditionHoarded = "Hoarded"

// Reasons in the conditions of a VolumeStorageGroup.
const (
	// Of Ready.
	ReasonServing  = "Serving"
	ReasonFounding = "Founding"
	ReasonNoQuorum = "NoQuorum"
	ReasonDataLost = "DataLost"

	// Of Ready, for an external group.
	ReasonExternal       = "External"
	ReasonHubUnreachable = "HubUnreachable"

	// Of Degraded.
	ReasonMembersHealthy  = "MembersHealthy"
	ReasonMembersImpaired = "MembersImpaired"

	// Of Progressing.
	ReasonSettled     = "Settled"
	ReasonScaling     = "Scaling"
	ReasonReplacing   = "Replacing"
	ReasonUpdating    = "Updating"
	ReasonApplyFailed = "ApplyFailed"

	// Of Secured.
	ReasonMutualTLS         = "MutualTLS"
	ReasonRotatingCA        = "RotatingCA"
	ReasonCAExpiring        = "CAExpiring"
	ReasonInvalidCA         = "InvalidCA"
	ReasonRevocationPending = "RevocationPending"
	ReasonInsecure          = "Insecure"

	// Of DeletionBlocked.
	ReasonVolumesRemain = "VolumesRemain"
)

// Reasons in the conditions of a CodaVolume.
const (
	ReasonAvailable        = "Available"
	ReasonGroupNotFound    = "GroupNotFound"
	ReasonGroupNotReady    = "GroupNotReady"
	ReasonGroupDeleted     = "GroupDeleted"
	ReasonInvalidSettings  = "InvalidSettings"
	ReasonViceError        = "ViceError"
	ReasonVolumeLost       = "VolumeLost"
	ReasonSourceNotReady   = "SourceNotReady"
	ReasonInvalidSource    = "InvalidSource"
	ReasonCopyRefused      = "CopyRefused"
	ReasonCapacityBelowUse = "CapacityBelowUse"
	ReasonNotGranted       = "NotGranted"

	// Of DeletionBlocked.
	ReasonUnsentChanges = "UnsentChanges"
)

// Reasons in the condition of a HoardProfile.
const (
	ReasonComplete          = "Complete"
	ReasonIncomplete        = "Incomplete"
	ReasonNodesPending      = "NodesPending"
	ReasonNodesSilent       = "NodesSilent"
	ReasonNodesDisconnected = "NodesDisconnected"
	ReasonNoNodes           = "NoNodes"
	ReasonVolumeNotReady    = "VolumeNotReady"
	ReasonAccessDenied      = "AccessDenied"
	ReasonInvalidEntries    = "InvalidEntries"
)

// Reasons in the condition of a CodaNode.
const (
	ReasonIdle          = "Idle"
	ReasonConnected     = "Connected"
	ReasonWeak          = "Weak"
	ReasonDisconnected  = "Disconnected"
	ReasonNotRegistered = "NotRegistered"
	ReasonPluginDown    = "PluginDown"
	ReasonRevoked       = "Revoked"
	ReasonSilent        = "Silent"
	ReasonNodeGone      = "NodeGone"
)
