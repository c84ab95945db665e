package cli

import (
	"encoding/json"
	"errors"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/control"
)

func TestStatusAndLogShowTheEpoch(t *testing.T) {
	epoch := &control.Epoch{Records: 1, Bytes: 2048, Since: time.Now().Add(-time.Hour), WaitsFor: `the upload of "big"`}
	changes := []control.Change{{Op: "store", Path: "big", Epoch: 1}, {Op: "create", Path: "done"}}
	var out strings.Builder
	err := errors.Join(
		printStatus(&out, mountStatus{Status: control.Status{Epoch: epoch}}),
		printStatus(&out, mountStatus{Status: control.Status{Epoch: &control.Epoch{WaitsFor: "a command"}}}),
		printChanges(&out, changes, epoch),
		json.NewEncoder(&out).Encode(changeRows(changes, epoch)))
	if err != nil {
		t.Fatal(err)
	}
	const described = `1 record, 2.0 KiB, 1h0m\d+s old; waits for the upload of "big"\n`
	for _, want := range []string{
		`Epoch: +` + described, `Epoch: +not cut yet; waits for a command\n`,
		` 1 +store +big`, ` - +create +done`, `Epoch 1: ` + described,
		`\n\[{"time".*"epoch":1,"sending":{"records":1,"bytes":2048,"since":.*,"waitsFor":.*"path":"done","epoch":0}\]`,
	} {
		if !regexp.MustCompile(want).MatchString(out.String()) {
			t.Errorf("nothing matches %s in:\n%s", want, &out)
		}
	}
}
