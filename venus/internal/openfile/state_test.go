package openfile

import "testing"

func TestStates(t *testing.T) {
	events := []event{appending, overwriting, rewriting, failing, retrying, publishing, tearing, renewing}
	for from, want := range map[state][]state{
		logged:      {appended, overwritten, drafted, logged, logged, logged, torn, logged},
		appended:    {appended, overwritten, drafted, appended, appended, logged, torn, logged},
		overwritten: {overwritten, overwritten, drafted, overwritten, overwritten, logged, torn, logged},
		drafted:     {drafted, drafted, drafted, failed, drafted, logged, torn, logged},
		failed:      {failed, failed, drafted, failed, drafted, logged, torn, logged},
		torn:        {torn, torn, torn, torn, torn, torn, torn, logged},
	} {
		for i, e := range events {
			if got := from.step(e); got != want[i] {
				t.Errorf("event %d takes a file that is %s to %s, want %s", e, from, got, want[i])
			}
		}
	}
}
