package config_test

import (
	"strings"
	"testing"

	"sigs.k8s.io/yaml"
)

func TestProxyReachesOnlyThePodsThatDialAHub(t *testing.T) {
	t.Parallel()
	for values, source := range map[string]string{"proxy.url=http://gate:3128": "value: http://gate:3128", "proxy.secretName=gate": "secretKeyRef"} {
		for name, object := range decode(t, render(t, "--set", values)) {
			text, err := yaml.Marshal(object.Object)
			if err != nil {
				t.Fatal(err)
			}
			has := func(part string) bool { return strings.Contains(string(text), part) }
			dialsHub := name == "Deployment/kubecoda-operator" || name == "DaemonSet/kubecoda-node"
			if has("name: HTTPS_PROXY") != dialsHub || dialsHub && (!has(source) || !has("$(KUBERNETES_SERVICE_HOST),10.0.0.0/8,")) {
				t.Errorf("with %s, %s is:\n%s", values, name, text)
			}
		}
	}
}
