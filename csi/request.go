package csi

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/kubecoda/kubecoda/csi/internal/bind"
	"github.com/kubecoda/kubecoda/csi/internal/publisher"
)

// volumeAttribute is the one attribute of an inline volume: the name of a CodaVolume.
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
	if req.GetVolumeContext()[inlineAttribute] == "true" {
		request.CodaVolume, err = parseInline(req.GetVolumeContext())
	} else {
		request.CodaVolume, err = parseHandle(req.GetVolumeId())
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
	options := bind.Options{ReadOnly: req.GetReadonly()}
	capability := req.GetVolumeCapability()
	switch {
	case capability.GetBlock() != nil:
		return options, errors.New("a CodaVolume is a file system: volumeMode Block is not possible")
	case capability.GetMount() == nil || capability.GetAccessMode() == nil:
		return options, errors.New("the volume capability is missing or incomplete")
	}
	mode := capability.GetAccessMode().GetMode()
	if mode == csipb.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY || mode == csipb.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY {
		options.ReadOnly = true
	}
	for _, flag := range capability.GetMount().GetMountFlags() {
		switch flag {
		case "ro":
			options.ReadOnly = true
		case "noexec":
			options.NoExec = true
		case "nosuid", "nodev":
		default:
			return options, fmt.Errorf("mount option %q is none of ro, noexec, nosuid and nodev", flag)
		}
	}
	return options, nil
}

// parseInline trusts the pod's author with a name only. The namespace is the pod's.
func parseInline(attributes map[string]string) (string, error) {
	for _, key := range slices.Sorted(maps.Keys(attributes)) {
		if key != volumeAttribute && !strings.HasPrefix(key, kubeletPrefix) {
			return "", fmt.Errorf("unknown volume attribute %q: the only one is %q", key, volumeAttribute)
		}
	}
	namespace, name := attributes[namespaceAttribute], attributes[volumeAttribute]
	switch {
	case name == "":
		return "", fmt.Errorf("an inline volume needs the attribute %q: the name of a CodaVolume in the pod's namespace", volumeAttribute)
	case strings.Contains(name, "/"):
		return "", fmt.Errorf("%q is not a plain name: an inline volume can only be a CodaVolume in the pod's own namespace", name)
	case namespace == "":
		return "", errors.New("kubelet did not name the pod's namespace; the CSIDriver needs podInfoOnMount")
	}
	return namespace + "/" + name, nil
}

// parseHandle accepts any namespace: only an administrator writes PersistentVolumes.
func parseHandle(handle string) (string, error) {
	namespace, name, _ := strings.Cut(handle, "/")
	if namespace == "" || name == "" || strings.Contains(name, "/") {
		return "", fmt.Errorf("volumeHandle %q is not the NAMESPACE/NAME of a CodaVolume", handle)
	}
	return handle, nil
}
