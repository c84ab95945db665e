package controllers_test

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/vice"
)

// nowhere is a node label that no node has.
const nowhere = "nowhere"

// pods plays the rest of Kubernetes for the rig's StatefulSet. Each pod is a real
// Vice, started as the pod's arguments say, at its Service's ClusterIP.
type pods struct {
	r     *rig
	disks string

	mu    sync.Mutex
	slots [5]slot
	ended []ending
	// draining says that a drain has used up the disruption budget. Otherwise the
	// budget allows anything, so that it cannot hide a mistake of the operator's.
	draining bool
	// projected is what the pods have of their Secret. While frozen, it stays as it is.
	projected pki.Files
	frozen    bool
}

// slot is one ordinal.
type slot struct {
	pod, claim types.UID
	server     *vice.Server
	// stopped keeps its pods from running.
	stopped bool
	// blank puts an empty disk in place of its claim's.
	blank bool
	ready bool
	// passed is when its server last passed the probe.
	passed time.Time
}

// ending is a pod that is gone, and what its server was at that moment.
type ending struct {
	Ordinal int
	// Role is empty if no server was running.
	Role protocol.Role
	// OthersReady counts the other pods that were ready.
	OthersReady int
}

// runPods starts playing. The given ordinals are stopped from the start.
func (r *rig) runPods(stopped ...int) *pods {
	p := &pods{r: r, disks: r.t.TempDir()}
	p.stop(stopped...)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for ticks := time.Tick(100 * time.Millisecond); ctx.Err() == nil; <-ticks {
			if err := p.sync(ctx); err != nil && ctx.Err() == nil && !apierrors.IsNotFound(err) && !apierrors.IsConflict(err) {
				r.t.Log("the pods will try again:", err)
			}
		}
	})
	r.t.Cleanup(func() {
		cancel()
		running.Wait()
		p.stop(0, 1, 2, 3, 4)
	})
	return p
}

func (p *pods) edit(ordinals []int, change func(*slot)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, i := range ordinals {
		change(&p.slots[i])
	}
}

// stop ends servers, and leaves their pods.
func (p *pods) stop(ordinals ...int) {
	p.edit(ordinals, func(s *slot) { s.stopped = true; p.halt(s) })
}

func (p *pods) start(ordinals ...int) { p.edit(ordinals, func(s *slot) { s.stopped = false }) }

// swapDisks restarts servers on empty disks or, the second time, on their own again.
func (p *pods) swapDisks(ordinals ...int) {
	p.edit(ordinals, func(s *slot) { s.blank = !s.blank; p.halt(s) })
}

func (p *pods) disk(ordinal int) (dir string) {
	p.edit([]int{ordinal}, func(s *slot) { dir = p.dataDir(s) })
	return dir
}

func (p *pods) dataDir(s *slot) string {
	return filepath.Join(p.disks, fmt.Sprint(s.claim, "-", s.blank))
}

func (p *pods) setDraining(draining bool) {
	p.mu.Lock()
	p.draining = draining
	p.mu.Unlock()
	budget := &policyv1.PodDisruptionBudget{ObjectMeta: p.r.child("-vice")}
	p.r.await(budget, func() bool {
		return budget.Status.ObservedGeneration > 0 && (budget.Status.DisruptionsAllowed == 0) == draining
	})
}

// freezeSecret plays a kubelet that is slow to notice changes to a Secret.
func (p *pods) freezeSecret(frozen bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.frozen = frozen
}

func (p *pods) project(volumes []corev1.Volume) error {
	if len(volumes) == 0 || p.frozen {
		return nil
	}
	files, err := p.r.secret(strings.TrimPrefix(volumes[0].Secret.SecretName, p.r.id))
	if err != nil || files.Equal(p.projected) {
		return err
	}
	p.projected = files
	return files.Write(filepath.Join(p.disks, volumes[0].Name))
}

func (p *pods) endings() []ending {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.ended)
}

// awaitEndings waits until at least n pods have ended.
func (p *pods) awaitEndings(n int) {
	p.r.t.Helper()
	kubetest.Eventually(p.r.t, func() error {
		if ended := p.endings(); len(ended) < n {
			return fmt.Errorf("only these pods have ended: %+v", ended)
		}
		return nil
	})
}

// awaitReady waits until exactly n pods pass their probe.
func (p *pods) awaitReady(n int32) {
	p.r.t.Helper()
	set := &appsv1.StatefulSet{ObjectMeta: p.r.child("-vice")}
	p.r.await(set, func() bool { return set.Status.ReadyReplicas == n })
}

func (p *pods) halt(s *slot) {
	if s.server != nil {
		if err := s.server.Close(); err != nil {
			p.r.t.Error("Vice:", err)
		}
		s.server, s.passed = nil, time.Time{}
	}
}

func (p *pods) sync(ctx context.Context) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	set := &appsv1.StatefulSet{ObjectMeta: p.r.child("-vice")}
	budget := &policyv1.PodDisruptionBudget{ObjectMeta: p.r.child("-vice")}
	if err := errors.Join(p.get(ctx, set), p.get(ctx, budget), p.project(set.Spec.Template.Spec.Volumes)); err != nil {
		return err
	}
	template, err := json.Marshal(set.Spec.Template)
	if err != nil {
		return err
	}
	status := appsv1.StatefulSetStatus{ObservedGeneration: set.Generation, UpdateRevision: fmt.Sprintf("%.8x", sha256.Sum256(template))}
	for i := range p.slots {
		if err := p.syncSlot(ctx, set, status.UpdateRevision, i); err != nil {
			return err
		}
		if p.slots[i].pod != "" {
			status.Replicas++
		}
		if p.slots[i].ready {
			status.ReadyReplicas++
		}
	}

	allowed := int32(5)
	if p.draining {
		allowed = 0
	}
	if budget.Status.ObservedGeneration != budget.Generation || budget.Status.DisruptionsAllowed != allowed {
		budget.Status = policyv1.PodDisruptionBudgetStatus{ObservedGeneration: budget.Generation, DisruptionsAllowed: allowed}
		err = p.r.Status().Update(ctx, budget)
	}
	if !equality.Semantic.DeepEqual(set.Status, status) {
		set.Status = status
		err = errors.Join(err, p.r.Status().Update(ctx, set))
	}
	return err
}

func (p *pods) get(ctx context.Context, obj client.Object) error {
	return p.r.Get(ctx, client.ObjectKeyFromObject(obj), obj)
}

func (p *pods) syncSlot(ctx context.Context, set *appsv1.StatefulSet, revision string, i int) error {
	s, wanted := &p.slots[i], i < int(*set.Spec.Replicas)
	if !wanted && s.pod == "" {
		return nil
	}
	pod := &corev1.Pod{ObjectMeta: p.r.child("-vice-" + strconv.Itoa(i))}
	switch err := p.get(ctx, pod); {
	case apierrors.IsNotFound(err) && s.pod != "":
		p.end(ctx, i)
		return nil
	case apierrors.IsNotFound(err):
		return p.createPod(ctx, set, revision, s, pod)
	case err != nil:
		return err
	case !wanted:
		return p.r.Delete(ctx, pod)
	}

	if _, unschedulable := pod.Spec.NodeSelector[nowhere]; s.server == nil && !s.stopped && !unschedulable {
		if err := p.startServer(ctx, s, pod); err != nil {
			return err
		}
	}
	probe := pod.Spec.Containers[0].ReadinessProbe
	if s.server != nil && passes(ctx, probe.HTTPGet, s.server) {
		s.passed = time.Now()
	}
	if ready := time.Since(s.passed) < time.Duration(probe.FailureThreshold*probe.PeriodSeconds)*time.Second; ready != s.ready {
		condition := corev1.PodCondition{Type: corev1.PodReady, Status: corev1.ConditionFalse}
		if ready {
			condition.Status = corev1.ConditionTrue
		}
		pod.Status.Phase, pod.Status.Conditions = corev1.PodRunning, []corev1.PodCondition{condition}
		if err := p.r.Status().Update(ctx, pod); err != nil {
			return err
		}
		s.ready = ready
	}
	return nil
}

func (p *pods) end(ctx context.Context, i int) {
	s, end := &p.slots[i], ending{Ordinal: i}
	if s.server != nil {
		end.Role = p.roleOf(ctx, i)
	}
	p.halt(s)
	s.pod, s.ready = "", false
	for _, other := range p.slots {
		if other.ready {
			end.OthersReady++
		}
	}
	p.ended = append(p.ended, end)
}

// roleOf asks the first server that runs, which no scaling removes.
func (p *pods) roleOf(ctx context.Context, i int) protocol.Role {
	asked := slices.IndexFunc(p.slots[:], func(s slot) bool { return s.server != nil })
	server, err := rpc.Dial(ctx, []string{p.slots[asked].server.Addr()}, p.r.admin())
	if err != nil {
		return protocol.Role(err.Error())
	}
	defer server.Close()
	group, err := server.Group(ctx)
	if err != nil {
		return protocol.Role(err.Error())
	}
	for _, member := range group.Members {
		if member.Name == p.r.member(i) {
			return member.Role
		}
	}
	return protocol.Outsider
}

// createPod first lets a deleted claim go, now that no pod uses it.
func (p *pods) createPod(ctx context.Context, set *appsv1.StatefulSet, revision string, s *slot, pod *corev1.Pod) error {
	claim := set.Spec.VolumeClaimTemplates[0].DeepCopy()
	pod.Spec, pod.Labels = set.Spec.Template.Spec, maps.Clone(set.Spec.Template.Labels)
	pod.Spec.Volumes = append(slices.Clone(pod.Spec.Volumes), corev1.Volume{Name: claim.Name})
	pod.Labels[appsv1.StatefulSetRevisionLabel] = revision

	claim.Namespace, claim.Name, claim.Spec.VolumeName = pod.Namespace, claim.Name+"-"+pod.Name, pod.Name
	err := p.get(ctx, claim)
	if apierrors.IsNotFound(err) {
		err = p.r.Create(ctx, claim)
	}
	if err != nil {
		return err
	}
	if !claim.DeletionTimestamp.IsZero() {
		claim.Finalizers = nil
		return p.r.Update(ctx, claim)
	}
	err = p.r.Create(ctx, pod)
	s.pod, s.claim = pod.UID, claim.UID
	return err
}

func (p *pods) startServer(ctx context.Context, s *slot, pod *corev1.Pod) error {
	service := &corev1.Service{ObjectMeta: p.r.child(strings.TrimPrefix(pod.Name, p.r.id))}
	if err := p.get(ctx, service); err != nil {
		return err
	}
	args := pod.Spec.Containers[0].Args
	value := func(flag string) string {
		return strings.ReplaceAll(args[slices.Index(args, flag)+1], "$(POD_NAME)", pod.Name)
	}
	cfg := vice.Config{
		DataDir: p.dataDir(s), Listen: service.Spec.ClusterIP + value("--listen"), ID: value("--id"),
		MetricsListen: service.Spec.ClusterIP + value("--metrics-listen"),
		Join:          slices.Contains(args, "--join"), Insecure: slices.Contains(args, "--insecure"), Logger: slog.New(slog.DiscardHandler),
	}
	for _, mount := range pod.Spec.Containers[0].VolumeMounts {
		if mount.MountPath == value("--tls-dir") {
			cfg.TLSDir = filepath.Join(p.disks, mount.Name)
		}
	}
	server, err := vice.Start(cfg)
	s.server = server
	return err
}

func passes(ctx context.Context, probe *corev1.HTTPGetAction, server *vice.Server) bool {
	host, _, _ := net.SplitHostPort(server.Addr())
	_, err := fetch(ctx, "http://"+net.JoinHostPort(host, probe.Port.String())+probe.Path)
	return err == nil
}
