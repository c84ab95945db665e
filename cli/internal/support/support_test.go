package support

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"
	"time"
)

func TestRedact(t *testing.T) {
	const key = "-----BEGIN PRIVATE KEY-----\nMIGHAgEAMBMG\nByqGSM49AgEG\n-----END PRIVATE KEY-----"
	for text, want := range map[string]string{
		"a\n" + key + "\nb " + key: "a\n[removed]\nb [removed]",
		`key="-----BEGIN EC PRIVATE KEY-----\nMIGH\n-----END EC PRIVATE KEY-----\n" next=1`: `key="[removed]\n" next=1`,
		"cut: -----BEGIN RSA PRIVATE KEY-----\nMIGHAgEA\nByqG":                              "cut: [removed]",
		"AgEAMBMG\nByqGSM49==\n-----END PRIVATE KEY-----\nlater":                            "[removed]\nlater",
		"tls.key: LS0tLS1CRUdJTiBQUklWQVRF":                                                 "tls.key: [removed]",
		"sent eyJhbGciOiJSUzI1NiJ9.eyJzdWIiOiJ4In0.c2ln-_ twice":                            "sent [removed] twice",
		"Authorization: Bearer abcdef.0123456789abcdef":                                     "Authorization: Bearer [removed]",
		"proxy http://ann:p@ss@proxy.example:3128/x":                                        "proxy http://[removed]@proxy.example:3128/x",
		`--token=abc AWS_SECRET_ACCESS_KEY=x/y ?password=p&a=1`:                             `--token=[removed] AWS_SECRET_ACCESS_KEY=[removed] ?password=[removed]&a=1`,
		`{"apiKey": "two words", "msg": "{\"token\":\"abc\"}"}`:                             `{"apiKey": "[removed]", "msg": "{\"token\":\"[removed]\"}"}`,
		"token: abcdef.0123456789abcdef":                                                    "token: [removed]",
	} {
		if got := string(Redact([]byte(text))); got != want {
			t.Errorf("%q became %q, and want %q", text, got, want)
		}
	}
	for _, text := range []string{"secretName: default-vice-tls-of-a-group", "cannot read the token: permission denied", "ship-1@north at https://hub/a@b", "secret:\n  defaultMode: 288"} {
		if got := string(Redact([]byte(text))); got != text {
			t.Errorf("%q became %q", text, got)
		}
	}
}

func TestAPartThatHangsOrFailsIsNamedAlsoInAnOuterBundle(t *testing.T) {
	var archive bytes.Buffer
	inner, never := New(&archive, 50*time.Millisecond), make(chan struct{})
	defer close(never)
	inner.Text(t.Context(), "hangs", func(context.Context) ([]byte, error) { <-never; return nil, nil })
	inner.Miss("fails", errors.New("refused\ntoken=abc"))
	inner.Add("there", []byte("text"))
	if _, _, err := inner.Close(); err != nil {
		t.Fatal(err)
	}
	outer := New(new(bytes.Buffer), time.Minute)
	if err := outer.Merge("node", archive.Bytes()); err != nil {
		t.Fatal(err)
	}
	parts, gaps, err := outer.Close()
	want := []Gap{{"node/fails", "refused; token=[removed]"}, {"node/hangs", "no answer within 50ms"}}
	if err != nil || parts != 1 || !slices.Equal(gaps, want) {
		t.Errorf("got %d parts and the gaps %q: %v", parts, gaps, err)
	}
}
