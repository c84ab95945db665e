package report

import (
	"time"

	"golang.org/x/time/rate"
	"k8s.io/apimachinery/pkg/api/equality"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

const (
	// News goes out at once, but a link that flaps gets no more than this.
	newsBurst    = 20
	newsInterval = 30 * time.Second
	// figuresPerInterval is how often mere figures go out in a report interval.
	figuresPerInterval = 5
	// stuckAfter is the age at which the backlog of a pod at work becomes news.
	stuckAfter = 30 * time.Second
)

// pace decides when a report is worth its traffic.
type pace struct {
	interval time.Duration
	news     *rate.Limiter

	sentAt time.Time
	// gist is that of the last report, as of sentAt.
	gist v1alpha1.NodeReport
}

func newPace(interval time.Duration) *pace {
	return &pace{interval: interval, news: rate.NewLimiter(rate.Every(newsInterval), newsBurst)}
}

// isDue reports whether to replace the report that the API server has with next.
// If isMissed, the operator takes the node for silent.
func (p *pace) isDue(now time.Time, stored, next v1alpha1.NodeReport, isMissed bool) bool {
	next.LastReport = stored.LastReport
	switch since := now.Sub(p.sentAt); {
	case since >= p.interval:
		return true
	case since >= p.interval/figuresPerInterval && !equality.Semantic.DeepEqual(stored, next):
		return true
	case isMissed || !equality.Semantic.DeepEqual(p.gist, gistOf(next, now)):
		return p.news.AllowN(now, 1)
	}
	return false
}

func (p *pace) sent(now time.Time, report v1alpha1.NodeReport) {
	p.sentAt, p.gist = now, gistOf(report, now)
}

// gistOf returns the part of a report that somebody may be waiting for.
func gistOf(report v1alpha1.NodeReport, now time.Time) v1alpha1.NodeReport {
	gist := v1alpha1.NodeReport{CertificateExpiry: report.CertificateExpiry, Sync: report.Sync}
	for _, v := range report.Volumes {
		isStuck := v.PendingRecords > 0 && (!v.Writable || v.PendingSince != nil && now.Sub(v.PendingSince.Time) >= stuckAfter)
		if v.Backlog = (v1alpha1.Backlog{}); isStuck {
			v.PendingRecords = 1
		}
		gist.Volumes = append(gist.Volumes, v)
	}
	for _, p := range report.Profiles {
		p.Coverage = v1alpha1.Coverage{Reason: p.Reason, Warning: p.Warning, UnguaranteedBytes: min(p.UnguaranteedBytes, 1)}
		gist.Profiles = append(gist.Profiles, p)
	}
	return gist
}
