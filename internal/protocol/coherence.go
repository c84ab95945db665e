package protocol

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// In each of these settings the empty value means the first.
type (
	// Coherence says how a node learns that its cache is out of date.
	Coherence string
	// OnUpdate says when a node fetches a new version of a file that it has cached.
	OnUpdate string
	// WriteMode says whether programs wait for Vice to commit.
	WriteMode string
	// Ordering says whether a node's changes reach Vice in the order in which they were made.
	Ordering string
	// Locks says whom file locks exclude.
	Locks string
	// OnMiss says what a program gets when what it needs is not cached and Vice is out of reach.
	OnMiss string
)

// The values of the settings.
const (
	Auto            Coherence = "Auto"
	VolumeCallbacks Coherence = "VolumeCallbacks"
	FileCallbacks   Coherence = "FileCallbacks"
	ValidateOnOpen  Coherence = "ValidateOnOpen"

	Invalidate OnUpdate = "Invalidate"
	Push       OnUpdate = "Push"

	WriteBack    WriteMode = "WriteBack"
	WriteThrough WriteMode = "WriteThrough"

	Ordered     Ordering = "Ordered"
	Independent Ordering = "Independent"

	// ConnectedLocks exclude across nodes while a node is connected, and on that node alone otherwise.
	ConnectedLocks Locks = "Connected"
	NodeLocks      Locks = "Node"
	ClusterLocks   Locks = "Cluster"

	FailOnMiss OnMiss = "Fail"
	WaitOnMiss OnMiss = "Wait"
)

func oneOf[T ~string](setting string, value T, choices ...T) error {
	if value != "" && !slices.Contains(choices, value) {
		return Errorf(ErrInvalid, "%s cannot be %.100q; choose from %v", setting, value, choices)
	}
	return nil
}

// Break is a notice of a callback, with the state of the volume at its Stamp or later.
type Break struct {
	coherence.Notice
	Volume Volume
}

// MaxValidations bounds the objects of one call of Validate.
const MaxValidations = 8192

// Version is an object as of a stamp.
type Version struct {
	Object tree.ID
	Stamp  uint64
}
