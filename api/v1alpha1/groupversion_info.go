// Package v1alpha1 defines the kubecoda.io API: groups of Vice servers, the volumes
// that they hold, what nodes hoard of these, and what nodes report.
//
// +kubebuilder:object:generate=true
// +groupName=kubecoda.io
package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// GroupVersion is the group and version of every kind in this package.
var GroupVersion = schema.GroupVersion{Group: "kubecoda.io", Version: "v1alpha1"}

// DriverName is the name of KubeCoda's CSI driver.
const DriverName = "csi.kubecoda.io"

// AddToScheme registers this package's kinds.
func AddToScheme(scheme *runtime.Scheme) error {
	scheme.AddKnownTypes(GroupVersion,
		&VolumeStorageGroup{}, &VolumeStorageGroupList{},
		&CodaVolume{}, &CodaVolumeList{},
		&HoardProfile{}, &HoardProfileList{},
		&CodaNode{}, &CodaNodeList{},
		&CodaAccessRequest{}, &CodaAccessRequestList{},
	)
	metav1.AddToGroupVersion(scheme, GroupVersion)
	return nil
}
