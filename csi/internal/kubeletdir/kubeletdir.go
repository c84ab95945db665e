// Package kubeletdir deals with a plugin that has been given another path than kubelet's own --root-dir.
// A path of another directory is an error. Another path of the same directory, such as the symlink
// that MicroK8s leaves at /var/lib/kubelet, works.
package kubeletdir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// Check returns an error unless root is the directory of the kubelet that runs the pod with podUID.
func Check(root, podUID string) error {
	_, err := os.Stat(filepath.Join(root, "pods", podUID))
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	const advice = "set the chart's node.kubeletDir to kubelet's --root-dir"
	mounts, _ := mountinfo.GetMounts(nil) // Without them the message only lacks its hint.
	for _, mount := range mounts {
		// kubelet gives a container some files from its pod's directory. Root is a path within its own disk.
		if actual, _, found := strings.Cut(mount.Root, "/pods/"+podUID+"/"); found && actual != "" {
			return fmt.Errorf("%s is not kubelet's root directory, whose path ends in %s; %s", root, actual, advice)
		}
	}
	return fmt.Errorf("%s is not kubelet's root directory; %s", root, advice)
}

var volumePath = regexp.MustCompile(`^(.*)(/pods/[^/]+)/volumes/kubernetes\.io~csi/[^/]+/mount$`)

// Translate returns the place under root of a volume's path as kubelet spells it. If the volume's
// pod has no directory under root, then root is not kubelet's, and the path stays as it is.
func Translate(root, path string) string {
	parts := volumePath.FindStringSubmatch(filepath.Clean(path))
	if parts == nil {
		return path
	}
	whole, kubeletsRoot, pod := parts[0], parts[1], parts[2]
	if _, err := os.Stat(filepath.Join(root, pod)); err != nil {
		return path
	}
	return filepath.Join(root, strings.TrimPrefix(whole, kubeletsRoot))
}
