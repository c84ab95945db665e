package cluster

import (
	"context"
	"fmt"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	cri "k8s.io/cri-api/pkg/apis/runtime/v1"
)

// A Pod is a pod's one running container, reached through its node's containerd,
// as by someone standing at the machine. It works while the node is cut off.
type Pod struct {
	node            *Node
	namespace, name string
	// nameLabel is the label of containerd's that holds name.
	nameLabel string
}

// Pod returns a handle on a pod of this node, which need not exist yet.
func (n *Node) Pod(namespace, name string) *Pod {
	return &Pod{node: n, namespace: namespace, name: name, nameLabel: "io.kubernetes.pod.name"}
}

// PodWith is like [Node.Pod], for whichever pod runs the container of a given name.
func (n *Node) PodWith(namespace, container string) *Pod {
	return &Pod{node: n, namespace: namespace, name: container, nameLabel: "io.kubernetes.container.name"}
}

// Run runs a script with `sh -e` and returns what it prints. If the script fails,
// the error includes what it said on stderr.
func (p *Pod) Run(ctx context.Context, script string) (stdout string, err error) {
	err = p.withContainer(ctx, func(runtime cri.RuntimeServiceClient, container *cri.Container) error {
		result, err := runtime.ExecSync(ctx, &cri.ExecSyncRequest{
			ContainerId: container.GetId(),
			Cmd:         []string{"sh", "-e", "-o", "pipefail", "-c", script},
			Timeout:     int64(Patience.Seconds()),
		})
		stdout = string(result.GetStdout())
		if result.GetExitCode() != 0 {
			return fmt.Errorf("exit status %d: %s", result.GetExitCode(), result.GetStderr())
		}
		return err
	})
	return stdout, err
}

// Restarts returns how often kubelet has restarted the container. It fails while
// the container is not running.
func (p *Pod) Restarts(ctx context.Context) (n int, err error) {
	err = p.withContainer(ctx, func(_ cri.RuntimeServiceClient, container *cri.Container) error {
		n = int(container.GetMetadata().GetAttempt())
		return nil
	})
	return n, err
}

// Kill ends the container with SIGKILL, as the kernel does when memory runs out.
func (p *Pod) Kill(ctx context.Context) error {
	return p.withContainer(ctx, func(runtime cri.RuntimeServiceClient, container *cri.Container) error {
		_, err := runtime.StopContainer(ctx, &cri.StopContainerRequest{ContainerId: container.GetId()})
		return err
	})
}

func (p *Pod) withContainer(ctx context.Context, use func(cri.RuntimeServiceClient, *cri.Container) error) error {
	conn, err := grpc.NewClient(fmt.Sprintf("unix:///proc/%d/root%s", p.node.machine.pid, containerdSocket),
		grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	defer conn.Close()
	runtime := cri.NewRuntimeServiceClient(conn)
	list, err := runtime.ListContainers(ctx, &cri.ListContainersRequest{Filter: &cri.ContainerFilter{
		State:         &cri.ContainerStateValue{State: cri.ContainerState_CONTAINER_RUNNING},
		LabelSelector: map[string]string{"io.kubernetes.pod.namespace": p.namespace, p.nameLabel: p.name},
	}})
	if err != nil {
		return err
	}
	running := list.GetContainers()
	if len(running) != 1 {
		return fmt.Errorf("pod %s has %d running containers on %s, not one", p.name, len(running), p.node.Name)
	}
	if err := use(runtime, running[0]); err != nil {
		return fmt.Errorf("pod %s: %w", p.name, err)
	}
	return nil
}
