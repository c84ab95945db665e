//go:build e2e

package e2e

import (
	"strings"
	"testing"
)

func TestShopHasItsHoardWhenCutOff(t *testing.T) {
	const inShops = "--namespace=shops"
	ctx := t.Context()
	c := install(t)
	shop := addNode(t, c, "shop", map[string]string{"example.com/kind": "shop"})

	t.Log("The sample pushes models. A second profile is for a volume that no pod in the shop has yet.")
	kubectl(t, c, "apply", "--kustomize=config/samples/shops")
	kubectl(t, c, "apply", "--filename=test/e2e/testdata/hoard.yaml")
	author := readyPod(t, c, c.Core, "author")
	author.untar(goSource(t, "go/ast", "go/doc", "go/parser", "text/scanner"), volume)
	// The verdict then turns with the last file. Figures alone are reported only minutes later.
	awaitOutput(t, c, "Vice has", "coda", "sync", "--node=core", "--allow-writers")
	author.run("echo done > last", volume)
	must(t, c.Wait(ctx, "condition=Complete", "job/trainer", inShops))
	must(t, c.Wait(ctx, "condition=Hoarded", "hoardprofile/models", inShops))
	must(t, c.Wait(ctx, "condition=Hoarded", "hoardprofile/manuals"))
	files := author.output("find " + volume + "/go " + volume + "/last -type f | wc -l")
	must(t, c.Wait(ctx, "jsonpath={.status.nodes[0].cachedFiles}="+files, "hoardprofile/manuals"))
	awaitOutput(t, c, "100%", "get", "hoardprofile/manuals")

	t.Log("The shop is cut off. Pods that have opened no file read all that is hoarded, and nothing else.")
	kubectl(t, c, "apply", "--filename=test/e2e/testdata/hoard-reader.yaml")
	clerk, till := readyPod(t, c, shop, "clerk"), podWith(t, c, shop, "shops", "till")
	must(t, shop.Cut(ctx))
	must(t, diffTrees(author.tree(volume+"/go"), clerk.tree(volume+"/go")))
	till.run("sha256sum -c SHA256SUMS", "/models/current")
	if out := clerk.output("cat " + volume + "/text/scanner/scanner.go 2>&1 || true"); !strings.Contains(out, "timed out") {
		t.Errorf("a file that is not hoarded gives %.200q", out)
	}

	t.Log("The profile stops vouching for a node that has gone silent.")
	must(t, c.Wait(ctx, "jsonpath={.status.nodes[0].state}=Silent", "hoardprofile/manuals"))
}
