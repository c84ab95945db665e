package hoardspec

import (
	"io/fs"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

func TestGlobsChooseWhatIsBelow(t *testing.T) {
	entry := Entry{Reach: Descendants, Include: []string{"*.onnx", "labels/"}, Exclude: []string{"tmp", "/old/*.onnx"}}
	for below, want := range map[string]bool{
		"a.onnx": true, "deep/er/a.onnx": true, "a.txt": false, "labels/a.txt": true, "deep/": true,
		"tmp/": false, "deep/tmp/a.onnx": false, "old/a.onnx": false, "deep/old/a.onnx": true,
	} {
		if name, isDir := strings.CutSuffix(below, "/"); entry.Admits(name, isDir) != want {
			t.Errorf("%s: want %v", below, want)
		}
	}
}

func TestWellUsedDirectoriesAreFolded(t *testing.T) {
	volume := fstest.MapFS{}
	for name := range strings.FieldsSeq(`app/1 app/2 app/lib/1 app/lib/2 app/lib/3 fonts/1 fonts/2 fonts/3 fonts/4 fonts/rare/1
		logs/1 logs/2 logs/3 logs/4 logs/5 logs/6 logs/7 only/way/1 only/way/2 only/way/3 pair/1 pair/2`) {
		volume[name] = &fstest.MapFile{}
	}
	uses := Uses{
		Files: strings.Fields("app/1 app/lib/1 app/lib/2 fonts/1 fonts/2 fonts/3 logs/1 logs/2 logs/3 only/way/1 only/way/2 only/way/3 pair/1 pair/2"),
		Dirs:  []string{"unknown"},
	}
	var got []string
	for _, entry := range uses.Fold(func(dir string) ([]fs.DirEntry, error) { return volume.ReadDir(dir) }) {
		got = append(got, entry.Path+" "+entry.Expansion())
	}
	want := []string{"app d+", "fonts c+", "logs/1 ", "logs/2 ", "logs/3 ", "only/way d+", "pair/1 ", "pair/2 ", "unknown d+"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
