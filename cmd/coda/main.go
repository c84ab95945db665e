// Command coda is all of KubeCoda: server, cache manager, operator, CSI plugin
// and the commands that talk to them.
package main

import (
	"os"

	"github.com/kubecoda/kubecoda/cli"
)

func main() { os.Exit(cli.Main()) }
