package v1alpha1

import (
	"strings"

	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/validation"
)

// VolumeAnnotation on a PersistentVolumeClaim names an existing CodaVolume for
// the claim to use, as NAME or NAMESPACE/NAME. The volume outlives the claim.
const VolumeAnnotation = "kubecoda.io/volume"

// HandleKey returns the CodaVolume behind a PersistentVolume's volumeHandle. That is
// NAMESPACE/NAME, or NAMESPACE/NAME/BINDING for a claim with a VolumeAnnotation:
// kubelet cannot give one pod two volumes with the same handle.
func HandleKey(handle string) (key types.NamespacedName, ok bool) {
	parts := strings.Split(handle, "/")
	if len(parts) < 2 || len(parts) > 3 || validation.IsDNS1123Label(parts[0]) != nil || validation.IsDNS1123Subdomain(parts[1]) != nil {
		return key, false
	}
	return types.NamespacedName{Namespace: parts[0], Name: parts[1]}, true
}

// KeptFromAnnotation is on a CodaVolume that has the late changes of a node which was declared
// gone while it had a ReadWriteOnce claim. It names the CodaVolume that the changes were meant for.
const KeptFromAnnotation = "kubecoda.io/kept-from"

// OutOfServiceAnnotation is set by the operator on a Node. It is the last period in which the Node
// had the taint out-of-service, as START/END, with no END while that lasts.
const OutOfServiceAnnotation = "kubecoda.io/out-of-service"
