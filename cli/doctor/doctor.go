// Package doctor checks whether a machine is fit to run Venus, and says what to do
// if it is not. It changes nothing, so it is safe beside a Venus that runs.
package doctor

import (
	"context"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/rpc"
)

// Config is what a mount would be given. The checks that need a missing part are skipped.
type Config struct {
	CacheDir  string
	CacheSize int64
	Servers   []string
	Security  rpc.Security
}

// Result is how a check came out.
type Result string

// The results. Mounts work despite a warning.
const (
	OK      Result = "ok"
	Warning Result = "warning"
	Failed  Result = "failed"
	Skipped Result = "skipped"
)

// Finding is the outcome of one check. Scripts depend on its JSON.
type Finding struct {
	Check  string `json:"check"`
	Result Result `json:"result"`
	Detail string `json:"detail"`
	// Advice says what to do. Only what is OK has none.
	Advice string `json:"advice,omitempty"`
}

// Examine runs every check.
func Examine(ctx context.Context, cfg Config) []Finding {
	root := os.Geteuid() == 0
	return slices.Concat([]Finding{
		checkKernel(kernelRelease(), root),
		checkFUSE("/dev/fuse", root),
		checkDisk(cfg.CacheDir, cfg.CacheSize),
		checkCertificate(cfg.Security, time.Now()),
	}, checkServers(ctx, cfg.Servers, cfg.Security))
}

// check is the name of one.
type check string

func (c check) found(result Result, advice, format string, args ...any) Finding {
	return Finding{Check: string(c), Result: result, Detail: fmt.Sprintf(format, args...), Advice: advice}
}
