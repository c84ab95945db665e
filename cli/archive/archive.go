// Package archive turns a volume into a tar stream and back, as a client of Vice.
package archive

import "github.com/kubecoda/kubecoda/cli/transfer"

// Progress is how far an export or an import has come.
type Progress = transfer.Progress
