// Command reference writes the manual's generated pages: docs/commands.md from the
// commands' help texts, and docs/crds.md from the CRDs. `make generate` runs it in
// the repository's root.
package main

import (
	"log"
	"os"

	"github.com/kubecoda/kubecoda/cli"
)

func main() {
	log.SetFlags(0)
	crds, err := readCRDs("config/crd/bases")
	if err != nil {
		log.Fatal(err)
	}
	for path, text := range map[string]string{
		"docs/commands.md": commandsPage(cli.Programs()),
		"docs/crds.md":     crdsPage(crds),
	} {
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			log.Fatal(err)
		}
	}
}
