package controller

import (
	"strings"
	"testing"
)

func TestParametersAreReadAsMeant(t *testing.T) {
	spec, err := parseParameters(map[string]string{
		"writemode": "", "Locks": "cluster", "capacity": "1.5 GiB", "peerFetch": "off", "resolvers": "*.{log, txt}:append,",
	})
	if err != nil {
		t.Fatal(err)
	}
	if spec.WriteMode != "" || spec.Locks != "Cluster" || spec.Capacity.Value() != 3<<29 || *spec.PeerFetch || spec.Resolvers[0].Glob != "*.{log,txt}" {
		t.Errorf("the spec is %+v", spec)
	}
	for cause, parameters := range map[string]map[string]string{
		"sets locks twice":       {"locks": "Node", "Locks": "Cluster"},
		"unknown parameter":      {"access": "*:ReadWrite"},
		"neither true nor false": {"waitForHoard": "models"},
		"give a size":            {"capacity": "0"},
	} {
		if _, err := parseParameters(parameters); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%v gave %v; want an error with %q", parameters, err, cause)
		}
	}
}
