// Package cluster runs a real Kubernetes cluster on one Linux host, with no
// Docker and no registry. It needs root and the files of `make cluster-parts`.
//
// The control plane and the two nodes are machines: sets of namespaces that last
// as long as their first process. The control plane's machine is also the router,
// and has no link to the host:
//
//	core ──── control plane ──╳── edge
//	Vice      API server      Cut
//
// Mounts, links and firewall rules exist only inside machines and vanish with
// them. The host holds one directory and one cgroup, which [Down] removes.
//
// [Node.Cut] drops a node's packets at the router until [Node.Restore], and [Node.Refuse]
// resets its connections; after 25 s it counts as unreachable. [Node.Reboot] keeps its
// disk. [Pod.Run] goes through containerd, so it works meanwhile.
//
// [Cluster.AddSite] joins a second cluster, of one machine, to the router.
//
// A program that calls [Up] must call [Init] first thing in main or TestMain.
package cluster
