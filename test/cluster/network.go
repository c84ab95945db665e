package cluster

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
)

// These addresses exist only inside a cluster's machines, and the router has no
// default route, so no packet can leave them.
var (
	ipv4 = addresses{
		api: "10.240.0.1", apiService: "10.96.0.1", services: "10.96.0.0/16", allPods: "10.244.0.0/16", anywhere: "0.0.0.0/0",
		gateway: "10.240.%d.1", node: "10.240.%d.2", pods: "10.244.%d.0/24", linkSuffix: "/24",
	}
	ipv6 = addresses{
		apiService: "fd00:96::1", services: "fd00:96::/112", allPods: "fd00:244::/32", anywhere: "::/0",
		gateway: "fd00:240:%d::1", node: "fd00:240:%d::2", pods: "fd00:244:%d::/64", linkSuffix: "/64 nodad",
	}
)

// addresses are those of one cluster.
type addresses struct {
	api, apiService, services, allPods, anywhere string
	// gateway, node and pods are formats for a node's index.
	gateway, node, pods string
	// linkSuffix follows an address that ip(8) adds to a node's link.
	linkSuffix string
}

func (n *Node) gateway() string   { return fmt.Sprintf(n.cluster.net.gateway, n.index) }
func (n *Node) address() string   { return fmt.Sprintf(n.cluster.net.node, n.index) }
func (n *Node) podSubnet() string { return fmt.Sprintf(n.cluster.net.pods, n.index) }

// firewall silences the router's links whose names are in the set "cut". On those
// in "refused" it first answers the node's TCP with resets.
const firewall = `
table inet uplinks {
	set cut { type ifname; }
	set refused { type ifname; }
	chain from_node {
		type filter hook prerouting priority 0
		iifname @refused meta l4proto tcp reject with tcp reset
		iifname @cut drop
	}
	chain to_node {
		type filter hook postrouting priority 0
		oifname @refused tcp flags & rst == rst accept
		oifname @cut drop
	}
}`

func (c *Cluster) startRouter(ctx context.Context) error {
	if err := c.router.ip(ctx, "link set lo up\naddress add %s/32 dev lo", c.net.api); err != nil {
		return err
	}
	return c.router.run(ctx, firewall, "nft", "-f", "-")
}

// plugIn links the node's eth0 to the router, whose end is named after the node.
func (n *Node) plugIn(ctx context.Context) error {
	suffix := n.cluster.net.linkSuffix
	err := n.cluster.router.ip(ctx, `
		link add %[1]s type veth peer name eth0 netns %[5]d
		address add %[2]s dev %[1]s
		link set %[1]s up
		route add %[3]s via %[4]s`, n.Name, n.gateway()+suffix, n.podSubnet(), n.address(), n.machine.pid)
	if err != nil {
		return err
	}
	return n.machine.ip(ctx, `
		link set lo up
		address add %s dev eth0
		link set eth0 up
		route add default via %s`, n.address()+suffix, n.gateway())
}

// unplug removes that link, which would outlast the node's machine by a moment.
func (n *Node) unplug(ctx context.Context) error {
	return n.cluster.router.ip(ctx, "link delete %s", n.Name)
}

// ip runs lines of ip(8) in the machine's network. Pids in them are the host's.
func (m *machine) ip(ctx context.Context, format string, args ...any) error {
	cmd := exec.CommandContext(ctx, "nsenter", fmt.Sprintf("--net=/proc/%d/ns/net", m.pid), "ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(fmt.Sprintf(format+"\n", args...))
	_, err := output(cmd)
	return err
}

// Cut drops every packet to and from the node and its pods, telling neither end.
// [Pod.Run] still works there.
func (n *Node) Cut(ctx context.Context) error { return n.setUplink(ctx, "add", "delete") }

// Refuse is like [Node.Cut], but the node's connections are refused and reset.
func (n *Node) Refuse(ctx context.Context) error { return n.setUplink(ctx, "add", "add") }

// Restore undoes [Node.Cut] and [Node.Refuse].
func (n *Node) Restore(ctx context.Context) error { return n.setUplink(ctx, "delete", "delete") }

// setUplink adds the node to each set of the firewall or deletes it, in one step.
// It adds first, because deleting what is absent is an error.
func (n *Node) setUplink(ctx context.Context, cut, refused string) error {
	return n.cluster.router.run(ctx, fmt.Sprintf(`
		add element inet uplinks cut { "%[1]s" }
		add element inet uplinks refused { "%[1]s" }
		%[2]s element inet uplinks cut { "%[1]s" }
		%[3]s element inet uplinks refused { "%[1]s" }
		`, n.Name, cut, refused), "nft", "-f", "-")
}
