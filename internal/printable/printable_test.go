package printable

import "testing"

func TestBytesStayText(t *testing.T) {
	for _, test := range []struct{ got, want string }{
		{Name("café menu.txt"), "café menu.txt"},
		{Name("a\nb\xff\x1b[2J"), `"a\nb\xff\x1b[2J"`},
		{Name(`"a\nb"`), `"\"a\\nb\""`},
		{Name("gpj.\u202eexe"), `"gpj.\u202eexe"`},
		{Line("one\ntwo\r\x9b"), `one; two\r\x9b`},
		{Text("\tone\r\ntwo\a"), "\tone\\r\ntwo\\a"},
	} {
		if test.got != test.want {
			t.Errorf("got %s, want %s", test.got, test.want)
		}
	}
}
