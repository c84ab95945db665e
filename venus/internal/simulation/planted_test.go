package simulation

import (
	"testing"

	"github.com/kubecoda/kubecoda/test/mutant"
)

func TestBrokenRulesAreCaught(t *testing.T) {
	for name, planted := range map[string]struct {
		mutant.Fault
		test, symptom string
	}{
		"a store overwrites what its node has not seen": {
			mutant.Fault{File: "../../../vice/internal/certify/contents.go", Right: "case o.Exists() && r.Seen.Covers(o):", Wrong: "case o.Exists():"},
			"Converge", `version \d+ is lost`,
		},
		"a repeated batch is applied again": {
			mutant.Fault{File: "../../../vice/internal/volume/reintegrate.go", Right: "v.putReceipt(from, batch.ID, outcome)", Wrong: "if outcome.Stamp > 0 { return outcome }"},
			"OneWriter", "failed after .*(in conflict with itself|local directory|no whole version)",
		},
		"a directory is cancelled although a file has passed through it": {
			mutant.Fault{File: "../changelog/cancel.go", Right: " || ledger.AsParent > 0", Wrong: ""},
			"OneWriter", "failed after .*(in conflict with itself|local directory|no whole version)",
		},
	} {
		t.Run(name, func(t *testing.T) {
			mutant.Catch(t, planted.Fault, planted.symptom, "-run", planted.test, "-rapid.checks", "20000", "-rapid.shrinktime", "0s")
		})
	}
}
