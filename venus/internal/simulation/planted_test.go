package simulation

import (
	"testing"

	"github.com/kubecoda/kubecoda/test/mutant"
)

func TestBrokenRulesAreCaught(t *testing.T) {
	const outOfOrder = "no power cut could have left what Vice has"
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
		"an epoch ends between a cancelled update and the one that has cancelled it": {
			mutant.Fault{File: "../changelog/ends.go", Right: "func (l *Log) Cross(seq Seq) {", Wrong: "func (l *Log) Cross(seq Seq) { if seq > 0 { return }"},
			"PowerCut", outOfOrder,
		},
		"a cut leaves out the writes that have overwritten an unsent version": {
			mutant.Fault{File: "../openfile/cut.go", Right: "return store != 0 && !t.meta.Claims[store]", Wrong: "return store != store"},
			"PowerCut", outOfOrder,
		},
		"small files overtake a large one in an ordered volume": {
			mutant.Fault{File: "../upload/holds.go", Right: "return o.ordering != protocol.Independent", Wrong: "return false"},
			"PowerCut", outOfOrder,
		},
		"an epoch ends within an atomic step": {
			mutant.Fault{File: "../changelog/steps.go", Right: "extent.IsInStep = true", Wrong: ""},
			"PowerCut", outOfOrder,
		},
	} {
		t.Run(name, func(t *testing.T) {
			mutant.Catch(t, planted.Fault, planted.symptom, "-run", planted.test, "-rapid.checks", "20000", "-rapid.shrinktime", "0s")
		})
	}
}
