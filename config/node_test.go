package config_test

import "testing"

func TestValuesReachTheNodePlugin(t *testing.T) {
	t.Parallel()
	for values, args := range map[string][]string{
		"node.uploadLimit=250k,node.downloadLimit=2000000,node.reportInterval=1m,node.extraArgs={--ageing=1m},node.awaitSuccessorSeconds=60": {
			"--upload-limit=250k", "--download-limit=2000000", "--report-interval=1m", "--ageing=1m", "--await-successor=60s",
		},
		"node.cache.keepFree=6%":   {"--keep-free=6%"},
		"node.cache.keepFree=0":    {"--keep-free=0"},
		"node.cache.scrubRate=1Mi": {"--scrub-rate=1Mi"},
		// With these, no successor could come.
		"node.updateStrategy.type=OnDelete": {"--await-successor=0s"},
		"node.updateStrategy.rollingUpdate.maxSurge=0,node.updateStrategy.rollingUpdate.maxUnavailable=1": {"--await-successor=0s"},
	} {
		pod := podOf(t, decode(t, render(t, "--set", values))["DaemonSet/kubecoda-node"])
		for _, arg := range args {
			wantArg(t, pod, arg)
		}
	}
}

func TestPluginThatFailsItsLivenessProbeWaitsForNoSuccessor(t *testing.T) {
	t.Parallel()
	probe := podOf(t, decode(t, render(t))["DaemonSet/kubecoda-node"]).Containers[0].LivenessProbe
	if grace := probe.TerminationGracePeriodSeconds; grace == nil || *grace > 10 {
		t.Errorf("kubelet would not kill it soon: %v", probe)
	}
}
