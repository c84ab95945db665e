//go:build e2e

package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/test/cluster"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

// psql returns a script that runs statements in the pod's database.
func psql(statements string) string {
	return fmt.Sprintf("$(ls -d /usr/lib/postgresql/*/bin | tail -1)/psql --no-psqlrc --tuples-only --no-align --command=%q", statements)
}

func insertRows(origin string) string {
	return psql(fmt.Sprintf("insert into rows select '%s', generate_series(1, 1000)", origin))
}

// postgresOn waits until the node runs the database, and checks where its rows are from.
func postgresOn(t *testing.T, c *cluster.Cluster, node *cluster.Node, wantRows string) *pod {
	t.Helper()
	db := podWith(t, c, node, "default", "postgres")
	db.await(psql("create table if not exists rows (origin text, n int, primary key (origin, n))"))
	got := db.output(psql("select string_agg(origin || ':' || count, ' ' order by origin) from (select origin, count(*) from rows group by 1) as counts"))
	if got != wantRows {
		t.Fatalf("on %s the database has the rows %q, want %q", node.Name, got, wantRows)
	}
	return db
}

func TestPostgreSQLMovesByDrainAndByLossOfItsNode(t *testing.T) {
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(found) == 0 { // the pattern is valid
		kubetest.Unavailable(t, "needs PostgreSQL under /usr/lib/postgresql")
	}
	ctx := t.Context()
	c := install(t)
	first, second := addNode(t, c, "db-1", map[string]string{"role": "database"}), addNode(t, c, "db-2", map[string]string{"role": "database"})
	kubectl(t, c, "taint", "nodes", first.Name, second.Name, "database:NoSchedule")
	kubectl(t, c, "uncordon", first.Name)
	kubectl(t, c, "apply", "--filename=test/e2e/testdata/postgres.yaml")
	db := postgresOn(t, c, first, "")
	volume := kubectl(t, c, "get", "pvc", "postgres", "--output=jsonpath={.spec.volumeName}")
	atVice := kubectl(t, c, "get", "codavolume", inSystem, volume, "--output=jsonpath={.status.volumeName}")
	coda := func(node *cluster.Node, command string) {
		plugin := kubectl(t, c, "get", "pods", inSystem, "--selector=app.kubernetes.io/component=node", "--field-selector=spec.nodeName="+node.Name, "--output=name")
		kubectl(t, c, "exec", inSystem, strings.Fields(plugin)[0], "--", "coda", command, "/var/lib/kubecoda/mounts/"+atVice)
	}
	awaitWaitingFor := func(node *cluster.Node) {
		awaitOutput(t, c, "node "+node.Name+" has the claim", "get", "events", "--field-selector=reason=FailedMount")
	}

	t.Log("The node is drained while it has commits that Vice lacks. The new pod waits for them, and says so.")
	coda(first, "disconnect")
	db.output(insertRows("drained"))
	kubectl(t, c, "uncordon", second.Name)
	kubectl(t, c, "drain", first.Name, "--ignore-daemonsets", patiently)
	awaitWaitingFor(first)
	coda(first, "reconnect")
	db = postgresOn(t, c, second, "drained:1000")

	t.Log("The second node is cut off, and its pod goes on. Once the node is out of service, the database starts from what Vice has.")
	db.output(insertRows("sent"))
	coda(second, "sync")
	must(t, second.Cut(ctx))
	db.output(insertRows("late"))
	kubectl(t, c, "uncordon", first.Name)
	kubectl(t, c, "taint", "nodes", second.Name, "node.kubernetes.io/out-of-service=nodeshutdown:NoExecute")
	db = postgresOn(t, c, first, "drained:1000 sent:1000")
	db.output(insertRows("successor"))

	t.Log("The lost node comes back. Its late commits are a database of their own, and the live one is untouched.")
	must(t, second.Restore(ctx))
	awaitOutput(t, c, volume+"-kept-", "get", "codavolumes", inSystem, "--output=name")
	kept := kubectl(t, c, "get", "codavolumes", inSystem, `--output=jsonpath={.items[?(@.metadata.annotations.kubecoda\.io/kept-from=="`+volume+`")].metadata.name}`)
	awaitOutput(t, c, "is safe to retire", "coda", "sync", "--node="+second.Name)
	postgresOn(t, c, first, "drained:1000 sent:1000 successor:1000")
	kubectl(t, c, "scale", "deployment", "postgres", "--replicas=0")
	kubectl(t, c, "wait", "--for=delete", "pods", "--selector=app=postgres", patiently)
	kubectl(t, c, "patch", "deployment", "postgres", "--type=json", `--patch=[{"op": "replace", "path": "/spec/replicas", "value": 1},
		{"op": "replace", "path": "/spec/template/spec/volumes/0",
		 "value": {"name": "data", "csi": {"driver": "csi.kubecoda.io", "volumeAttributes": {"volume": "`+cluster.Namespace+"/"+kept+`"}}}}]`)
	postgresOn(t, c, first, "drained:1000 late:1000 sent:1000")
}
