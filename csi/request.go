package csi

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/bind"
	"github.com/kubecoda/kubecoda/csi/internal/controller"
	"github.com/kubecoda/kubecoda/csi/internal/publisher"
)

// volumeAttribute is the attribute of an inline volume that names a CodaVolume.
const volumeAttribute = "volume"

// kubelet sets these attributes, over any that the pod's author wrote.
const (
	kubeletPrefix      = "csi.storage.k8s.io/"
	inlineAttribute    = kubeletPrefix + "ephemeral"
	namespaceAttribute = kubeletPrefix + "pod.namespace"
)

func parsePublish(req *csipb.NodePublishVolumeRequest, podsDir string) (request publisher.Request, err error) {
	if request.Target, err = parseTarget(req, podsDir); err != nil {
		return request, err
	}
	if request.Options, err = parseOptions(req); err != nil {
		return request, err
	}
	if request.Pod, err = parsePod(req); err != nil {
		return request, err
	}
	if req.GetVolumeCapability().GetAccessMode().GetMode() == csipb.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER {
		request.Exclusive = req.GetVolumeId()
	}
	if req.GetVolumeContext()[inlineAttribute] == "true" {
		request.CodaVolume, err = parseInline(request.Pod.Namespace, req.GetVolumeContext())
	} else {
		request.CodaVolume, err = parseHandle(req.GetVolumeId())
		if controller.IsForOneNode(req.GetVolumeCapability(), req.GetVolumeContext(), request.Options.ReadOnly) {
			request.Claim = req.GetVolumeId()
		}
	}
	return request, err
}

// targetRequest is a request to publish or to unpublish.
type targetRequest interface {
	GetVolumeId() string
	GetTargetPath() string
}

// parseTarget accepts only a path under podsDir. A mount made anywhere else would
// not reach kubelet, which would then give the pod an empty directory.
func parseTarget(req targetRequest, podsDir string) (string, error) {
	target := filepath.Clean(req.GetTargetPath())
	switch {
	case req.GetVolumeId() == "":
		return "", errors.New("the volume id is missing")
	case req.GetTargetPath() == "":
		return "", errors.New("the target path is missing")
	case !strings.HasPrefix(target, podsDir+"/"):
		return "", fmt.Errorf("the target path %q is not under %s; set the plugin's --kubelet-dir to kubelet's --root-dir", target, podsDir)
	}
	return target, nil
}

func parseOptions(req *csipb.NodePublishVolumeRequest) (bind.Options, error) {
	capability := req.GetVolumeCapability()
	switch {
	case capability.GetBlock() != nil:
		return bind.Options{}, errors.New("a CodaVolume is a file system: volumeMode Block is not possible")
	case capability.GetMount() == nil || capability.GetAccessMode() == nil:
		return bind.Options{}, errors.New("the volume capability is missing or incomplete")
	}
	options, err := bind.ParseOptions(capability.GetMount().GetMountFlags())
	options.ReadOnly = options.ReadOnly || req.GetReadonly() || !controller.IsWritable(capability, req.GetVolumeContext())
	return options, err
}

func parsePod(req *csipb.NodePublishVolumeRequest) (publisher.Pod, error) {
	pod := publisher.Pod{Namespace: req.GetVolumeContext()[namespaceAttribute], ReadOnly: req.GetReadonly()}
	if pod.Namespace == "" {
		return pod, errors.New("kubelet did not name the pod's namespace; the CSIDriver needs podInfoOnMount")
	}
	if text := req.GetVolumeCapability().GetMount().GetVolumeMountGroup(); text != "" {
		group, err := strconv.ParseUint(text, 10, 31)
		if err != nil {
			return pod, fmt.Errorf("fsGroup %q is not the number of a group", text)
		}
		pod.Group, pod.HasGroup = uint32(group), true
	}
	return pod, nil
}

// parseInline returns the CodaVolume that a pod of the given namespace names.
func parseInline(namespace string, attributes map[string]string) (string, error) {
	for _, key := range slices.Sorted(maps.Keys(attributes)) {
		if key != volumeAttribute && key != controller.HoardAttribute && !strings.HasPrefix(key, kubeletPrefix) {
			return "", fmt.Errorf("unknown volume attribute %q: the attributes are %q and %q", key, volumeAttribute, controller.HoardAttribute)
		}
	}
	key := v1alpha1.VolumeKey(namespace, attributes[volumeAttribute])
	if key.Namespace == "" || key.Name == "" || strings.Contains(key.Name, "/") {
		return "", fmt.Errorf("an inline volume needs the attribute %q: the NAME or NAMESPACE/NAME of a CodaVolume", volumeAttribute)
	}
	return key.String(), nil
}

func parseHandle(handle string) (string, error) {
	key, ok := v1alpha1.HandleKey(handle)
	if !ok {
		return "", fmt.Errorf("volumeHandle %q is not the NAMESPACE/NAME of a CodaVolume", handle)
	}
	return key.String(), nil
}
