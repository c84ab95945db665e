//go:build e2e

package e2e

import "testing"

const (
	edgeWork = `
		echo '// Edited offline.' >> net/http/server.go
		sed -i 's/^package ast$/& \/\/ edited offline/' go/ast/ast.go
		mv crypto/sha256/sha256.go crypto/sha256/renamed.go
		mv net/mail net/post
		mkdir -p notes/today
		cat crypto/tls/*.go > notes/today/tls.txt
		ln -s ../net/post notes/mail`

	edgeWorkAfterRestart = `
		echo 'Written after the restart.' >> notes/today/tls.txt
		cp -r go/token notes/token
		rm net/post/message_test.go`

	coreWork = `
		echo '// Edited at the core.' >> net/http/client.go
		mv go/printer go/formatter
		rm -r crypto/rc4
		chmod 600 net/url/url.go
		cat go/types/*.go > net/types.txt`
)

// Each pod does to a plain directory whatever it does to the volume, so the plain
// directory always holds what that pod ought to see.
func TestPodWorksThroughAnOutage(t *testing.T) {
	ctx := t.Context()
	c := install(t)
	node := addNode(t, c, "remote", nil)

	t.Log("Pods on two nodes share a volume that holds part of Go's source.")
	kubectl(t, c, "apply", "--filename=test/e2e/testdata/outage.yaml")
	core, edge := readyPod(t, c, c.Core, "core"), readyPod(t, c, node, "edge")
	source := goSource(t, "net/http", "net/mail", "net/url", "go/ast", "go/printer", "go/token", "go/types", "crypto/rc4", "crypto/sha256", "crypto/tls")
	core.untar(source, volume, plain)
	edge.untar(source, plain)
	edge.awaitLikePlain(volume)

	t.Log("The edge node loses the API server and Vice. Its pod goes on working.")
	must(t, node.Cut(ctx))
	edge.wantLikePlain(volume)
	edge.run(edgeWork, volume, plain)
	edge.wantLikePlain(volume)

	t.Log("Its container exits and is restarted, still offline.")
	must(t, node.WaitUnreachable(ctx))
	edge.exitAndAwaitRestart()
	edge.run(edgeWorkAfterRestart, volume, plain)
	edge.wantLikePlain("/inline")

	t.Log("The other pod changes other files. Neither sees the other's work.")
	core.run(coreWork, volume, plain)
	core.wantLikePlain(volume)
	edge.wantLikePlain(volume)

	t.Log("The link returns. With no command, both pods see both sets of changes.")
	edge.run(coreWork, plain)
	core.run(edgeWork+edgeWorkAfterRestart, plain)
	must(t, node.Restore(ctx))
	core.awaitLikePlain(volume)
	edge.awaitLikePlain(volume)
	must(t, diffTrees(core.tree(volume), edge.tree(volume)))
	must(t, node.WaitReady(ctx))
}
