// Package report keeps a node's CodaNode up to date, with as little traffic as
// will do, and takes from it what the cluster has to say to the node.
//
// A report has only the fields that have changed. An idle node's takes 2.3 KB of TLS
// traffic, both ways together, even with 500 volumes: see `go test -v -run Heartbeat`.
// The node's watches of the API server come on top.
package report

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

const (
	surveyInterval = time.Second
	// After a failure the wait doubles, up to this.
	lastRetry = time.Minute
)

// Source is the node that is reported on.
type Source interface {
	Survey(context.Context) v1alpha1.NodeReport
	Sync(context.Context) error
}

// Config says what to report, and where.
type Config struct {
	Kubernetes *rest.Config
	Node       string
	Source     Source
	// Interval is the longest time between reports.
	Interval time.Duration
	// Peers is given the node's neighbours whenever they may have changed.
	Peers func([]v1alpha1.Peer)
	Log   *slog.Logger
}

type reporter struct {
	Config

	node *codaNode
	pace *pace
	// isMissed is set from when the operator calls the node silent until its next report.
	isMissed bool

	// asked is the latest request to sync, and answer the latest outcome.
	asked      string
	answer     *v1alpha1.SyncReport
	answers    chan *v1alpha1.SyncReport
	cancelSync context.CancelFunc
	syncing    sync.WaitGroup
}

// Run reports until ctx ends, and waits for the API server however long it is away.
func Run(ctx context.Context, cfg Config) error {
	node, err := newCodaNode(cfg.Kubernetes, cfg.Node)
	if err != nil {
		return err
	}
	r := &reporter{Config: cfg, node: node, pace: newPace(cfg.Interval), answers: make(chan *v1alpha1.SyncReport), cancelSync: func() {}}
	versions := make(chan string)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return node.watch(ctx, versions) })
	r.follow(ctx, versions)
	r.syncing.Wait()
	return group.Wait()
}

func (r *reporter) follow(ctx context.Context, versions <-chan string) {
	for pause := surveyInterval; ; {
		switch err := r.step(ctx); {
		case err == nil || apierrors.IsConflict(err):
			pause = surveyInterval
		case pause == surveyInterval && ctx.Err() == nil:
			r.Log.Warn("Cannot report in the CodaNode; will keep trying", "error", err)
			fallthrough
		default:
			pause = min(2*pause, lastRetry)
		}
		select {
		case <-time.After(pause):
		case version := <-versions:
			r.node.notice(version)
		case r.answer = <-r.answers:
		case <-ctx.Done():
			return
		}
	}
}

func (r *reporter) step(ctx context.Context) error {
	if r.node.object == nil {
		if err := r.node.read(ctx); err != nil {
			return err
		}
		r.heed(ctx, r.node.object)
	}
	report := r.Source.Survey(ctx)
	report.Sync, report.ReportIntervalSeconds = r.answer, int32(r.Interval/time.Second)
	now := time.Now()
	if !r.pace.isDue(now, r.node.object.Status.NodeReport, report, r.isMissed) {
		return nil
	}
	report.LastReport = metav1.NewMicroTime(now)
	if err := r.node.write(ctx, report); err != nil {
		return err
	}
	r.pace.sent(now, report)
	r.isMissed = false
	return nil
}

// heed acts on what others have written to the CodaNode.
func (r *reporter) heed(ctx context.Context, node *v1alpha1.CodaNode) {
	ready := meta.FindStatusCondition(node.Status.Conditions, v1alpha1.ConditionReady)
	r.isMissed = node.Status.LastReport.IsZero() || ready != nil && ready.Reason == v1alpha1.ReasonSilent
	// A CodaNode that has just been made says nothing yet about the node's neighbours.
	if ready != nil || len(node.Status.Peers) > 0 {
		r.Peers(node.Status.Peers)
	}

	if r.asked == "" && node.Status.Sync != nil {
		r.asked, r.answer = node.Status.Sync.Request, node.Status.Sync // An earlier process has answered.
	}
	request := clip(node.Annotations[v1alpha1.SyncAnnotation], maxSyncWord)
	if request == "" || request == r.asked {
		return
	}
	r.cancelSync()
	r.asked = request
	ctx, r.cancelSync = context.WithCancel(ctx)
	r.syncing.Go(func() {
		answer := &v1alpha1.SyncReport{Request: request}
		if err := r.Source.Sync(ctx); err != nil {
			answer.Error = clip(err.Error(), maxSyncError)
		}
		if ctx.Err() != nil {
			return
		}
		select {
		case r.answers <- answer:
		case <-ctx.Done():
		}
	})
}
