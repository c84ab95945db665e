package controllers

import (
	"context"
	"errors"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers/internal/workload"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

const (
	// answerTimeout leaves a member time to give up on others that are silent.
	answerTimeout = 5 * time.Second
	// electionTime is how long a group may go without a leader before that is news.
	electionTime = 3 * time.Second
)

// findMembers starts a census with the members that must run: those that the spec
// asks for, and those in the status, which drops one only when the group has.
// Until the group is known, so must every member that has a disk: it may hold the
// data of an earlier VolumeStorageGroup by this name.
func (r *groupReconciler) findMembers(ctx context.Context, group *v1alpha1.VolumeStorageGroup) (*census, error) {
	var (
		pods   corev1.PodList
		claims corev1.PersistentVolumeClaimList
	)
	namespace := client.InNamespace(r.servers.Namespace)
	err := errors.Join(
		r.live.List(ctx, &pods, namespace, client.MatchingLabels(workload.Labels(group))),
		r.live.List(ctx, &claims, namespace), // One that was restored may have no labels.
	)
	if err != nil {
		return nil, err
	}

	members := make([]*member, workload.MaxMembers)
	size, founded := int(group.Spec.Replicas), group.Status.GroupID != ""
	for i := range members {
		m := &member{name: workload.MemberName(group, i)}
		m.pod, m.claim = named(pods.Items, m.name), named(claims.Items, workload.ClaimName(m.name))
		inStatus := i < len(group.Status.Members)
		if inStatus {
			m.knownAt = group.Status.Members[i].Address
		}
		if hasDisk := m.claim != nil && m.claim.Spec.VolumeName != ""; founded && inStatus || !founded && hasDisk {
			size = max(size, i+1)
		}
		members[i] = m
	}
	return &census{group: group, members: members[:size]}, nil
}

// named returns the item that has the name, or nil.
func named[T any, Object interface {
	*T
	client.Object
}](items []T, name string) Object {
	for i := range items {
		if item := Object(&items[i]); item.GetName() == name {
			return item
		}
	}
	return nil
}

// survey completes c with what the members say. If the group has only just lost
// its leader, it waits for the election.
func (r *groupReconciler) survey(ctx context.Context, c *census) {
	for deadline := time.Now().Add(electionTime); ; {
		r.askMembers(ctx, c)
		c.elect()
		if electing := c.group.Status.Leader != "" && c.view.ID != "" && !c.serves(); !electing || time.Now().After(deadline) {
			return
		}
		select {
		case <-time.After(electionTime / 10):
		case <-ctx.Done():
			return
		}
	}
}

func (r *groupReconciler) askMembers(ctx context.Context, c *census) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	var calls sync.WaitGroup
	for _, m := range c.members {
		m.answer = nil
		calls.Go(func() {
			// Whatever the error, the member counts as silent.
			_ = r.vice.call(ctx, c.group, []string{m.address}, func(ctx context.Context, vice *rpc.Client) error {
				answer, err := vice.Group(ctx)
				if err == nil {
					m.answer = &answer
				}
				return err
			})
		})
	}
	calls.Wait()
}
