package glob

import (
	"slices"
	"strings"
	"testing"
)

func TestListsAreReadAsMeant(t *testing.T) {
	for text, want := range map[string][]string{
		"*.onnx,*.json":      {"*.onnx", "*.json"},
		" *.onnx , *.json, ": {"*.onnx", "*.json"},
		"*.onnx\r\n*.json\n": {"*.onnx", "*.json"},
		"*.a,\u00a0*.b":      {"*.a", "*.b"},
		"*.{json, onnx}":     {"*.{json,onnx}"},
		"a { b c ,{d, e} }":  {"a {b c,{d,e}}"},
		`a\,b,[, ]c,d\ `:     {`a\,b`, "[, ]c", `d\ `},
		"./logs/*,my dir/":   {"/logs/*", "my dir/"},
		`\!à`:                {`\!à`},
	} {
		if got, err := Parse(text); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q gave %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestGlobsThatCannotWorkAreRefused(t *testing.T) {
	for text, cause := range map[string]string{
		"": "not a glob", " , ": "not a glob", "[a": "not a glob", "*.{a,b": "not a glob", `a\`: "not a glob",
		"/": "no file is named", "../*": "no file is named", "a//b": "no file is named", "!*.tmp": "negated",
		"*.a *.b": "commas", "*.a; *.b": "commas", "*.a|*.b": "commas",
		strings.Repeat("{a,b}", 9): "over 8", strings.Repeat("a", 4<<20): "over 1024",
	} {
		if got, err := Parse(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%.50q gave %.50q, %v; want an error with %q", text, got, err, cause)
		}
	}
}

func TestSlashAnchorsAGlob(t *testing.T) {
	for glob, want := range map[string]bool{"*.log": true, "d/*.log": true, "/d/*": true, "/*.log": false, "**/*.log": true, "d": false} {
		if Match(glob, "d/a.log") != want {
			t.Errorf("%q: want %v", glob, want)
		}
	}
}

// What Parse returns reads back as itself, and can be matched.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{"*.a, *.{b, c}", `[,\]]\ ,./d/**`, "{{", "}, a"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		globs, err := Parse(text)
		if err != nil {
			return
		}
		if again, err := Parse(strings.Join(globs, ", ")); err != nil || !slices.Equal(again, globs) {
			t.Errorf("%q gave %q, and that gave %q, %v", text, globs, again, err)
		}
		Match(globs[0], "d/a.b")
	})
}
