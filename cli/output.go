package cli

import (
	"encoding/json"
	"io"
	"os"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"golang.org/x/term"
)

func writeJSON(w io.Writer, value any) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

func newTable(w io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(w, 0, 0, 2, ' ', 0) }

func byteCount(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

// count returns "1 volume" or "2 volumes".
func count(n int64, noun string) string { return english.Plural(int(n), noun, "") }

func date(t time.Time) string { return t.UTC().Format("2006-01-02 15:04 UTC") }

func isTerminalFile(stream any) bool {
	file, isFile := stream.(*os.File)
	return isFile && term.IsTerminal(int(file.Fd()))
}
