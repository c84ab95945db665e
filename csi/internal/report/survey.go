package report

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/csi/internal/enrol"
	"github.com/kubecoda/kubecoda/csi/internal/monitor"
	"github.com/kubecoda/kubecoda/csi/internal/publisher"
	"github.com/kubecoda/kubecoda/csi/internal/readiness"
	"github.com/kubecoda/kubecoda/csi/internal/reconcile"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/vicename"
	"github.com/kubecoda/kubecoda/venus"
)

// The limits of a CodaNode, which refuses a whole report for one excess.
const (
	maxItems     = 1024
	maxReason    = 512
	maxDetail    = 256
	maxSyncError = 1024
	maxSyncWord  = 64
)

// Revision returns what tells one version of a profile from every other.
func Revision(p *v1alpha1.HoardProfile) string { return fmt.Sprint(p.UID, "/", p.Generation) }

// Surveyor looks at a node, without using the network.
type Surveyor struct {
	Venus      *venus.Venus
	Catalog    *catalog.Catalog
	Publisher  *publisher.Publisher
	Reconciler *reconcile.Reconciler
	Readiness  *readiness.Tracker
	Enroller   *enrol.Enroller
	Monitor    *monitor.Monitor
	// Constants holds the fields that never change.
	Constants v1alpha1.NodeReport

	// statuses are the last that Venus gave. One that fails must not read as no backlog.
	statuses map[string]control.Status
}

// Survey returns the node's present state. Calls must not overlap.
func (s *Surveyor) Survey(ctx context.Context) v1alpha1.NodeReport {
	report := s.Constants
	// Pods come first: what one wrote before it went is then in the backlog.
	uses, volumes := s.Publisher.Uses(), s.Catalog.Volumes()
	statuses := s.readStatuses(ctx)
	for _, status := range statuses {
		report.Backlog = sum(report.Backlog, backlogOf(status))
		report.Cache.UsedBytes = max(report.Cache.UsedBytes, status.CacheBytes)
	}

	// A CodaVolume that was made again has two entries while pods have the old one.
	listed := make(map[publisher.Use]catalog.Volume)
	for _, key := range slices.Sorted(maps.Keys(volumes)) {
		volume := volumes[key]
		if s.Reconciler.Owners.Check(volume.Place) != nil { // What Venus has by that name is another's.
			report.Profiles = append(report.Profiles, s.profiles(ctx, volume, v1alpha1.VolumeReport{})...)
			continue
		}
		use := publisher.Use{CodaVolume: key, Volume: volume.Name}
		if _, isMounted := uses[use]; isMounted || len(volume.Profiles) > 0 || statuses[volume.Name].PendingRecords > 0 {
			listed[use] = volume
		}
	}
	for use := range uses {
		if _, exists := listed[use]; !exists {
			listed[use] = catalog.Volume{Place: catalog.Place{Name: use.Volume}}
		}
	}
	// A backlog holds up a deletion, whatever the catalog has lost.
	named := make(map[string]bool)
	for use := range listed {
		named[use.Volume] = true
	}
	for name, status := range statuses {
		if status.PendingRecords > 0 && !named[name] {
			listed[publisher.Use{CodaVolume: vicename.Reference(name), Volume: name}] = catalog.Volume{Place: catalog.Place{Name: name}}
		}
	}
	for _, use := range slices.SortedFunc(maps.Keys(listed), func(a, b publisher.Use) int {
		return cmp.Or(cmp.Compare(a.CodaVolume, b.CodaVolume), cmp.Compare(a.Volume, b.Volume))
	}) {
		status := statuses[use.Volume]
		entry := s.volume(listed[use], status)
		entry.Name = use.CodaVolume
		entry.Writable, entry.Mounted = uses[use]
		report.Volumes = append(report.Volumes, entry)
		report.Profiles = append(report.Profiles, s.profiles(ctx, listed[use], entry)...)
	}
	// If there are too many, those that hold up a deletion are kept.
	if len(report.Volumes) > maxItems {
		report.Volumes = slices.DeleteFunc(report.Volumes, func(v v1alpha1.VolumeReport) bool { return !v.Writable && v.PendingRecords == 0 })
	}
	report.Volumes = report.Volumes[:min(maxItems, len(report.Volumes))]
	report.Profiles = report.Profiles[:min(maxItems, len(report.Profiles))]
	if expiry := s.Enroller.Expiry(); !expiry.IsZero() {
		report.CertificateExpiry = new(metav1.NewTime(expiry).Rfc3339Copy())
	}
	return report
}

func (s *Surveyor) readStatuses(ctx context.Context) map[string]control.Status {
	statuses := make(map[string]control.Status)
	for _, name := range s.Venus.Volumes() {
		status, err := s.Monitor.Status(ctx, name)
		if err != nil {
			var isKnown bool
			if status, isKnown = s.statuses[name]; !isKnown {
				status.PendingRecords = 1 // The least that keeps it from being deleted.
			}
			status.State, status.Reason = control.Disconnected, err.Error()
		}
		statuses[name] = status
	}
	s.statuses = statuses
	return statuses
}

// volume takes the zero status for a volume that Venus has yet to get from Vice.
func (s *Surveyor) volume(volume catalog.Volume, status control.Status) v1alpha1.VolumeReport {
	link, reason := v1alpha1.Link(cmp.Or(status.State, control.Disconnected)), status.Reason
	if err := s.Reconciler.Failure(volume.Name); err != nil && reason == "" {
		reason = err.Error()
	}
	if link == v1alpha1.LinkDisconnected {
		if err := s.Enroller.Obstacle(volume.TLSDir); err != nil {
			reason = err.Error()
		}
	}
	return v1alpha1.VolumeReport{
		VolumeName: volume.Name, Link: link, Reason: clip(cmp.Or(reason, status.Damage), maxReason),
		Backlog: backlogOf(status), Conflicts: status.Conflicts,
	}
}

// profiles leaves out those that Venus is about to take.
func (s *Surveyor) profiles(ctx context.Context, volume catalog.Volume, state v1alpha1.VolumeReport) (reports []v1alpha1.ProfileReport) {
	if len(volume.Profiles) == 0 {
		return nil
	}
	// The versions come first, so that the figures are not older.
	versions := make(map[string]int64)
	for _, profile := range volume.Profiles {
		versions[profile.Name] = int64(s.Readiness.Version(volume.Place, profile))
	}
	_, isKnown := s.statuses[volume.Name]
	var hoard hoardspec.Report
	failure := s.Reconciler.Failure(volume.Name)
	if isKnown {
		var err error
		hoard, err = s.Monitor.Hoard(ctx, volume.Name)
		failure = cmp.Or(err, failure)
	}
	for _, profile := range volume.Profiles {
		i := slices.IndexFunc(hoard.Profiles, func(p hoardspec.ProfileReport) bool { return p.Revision == profile.Revision })
		var (
			coverage hoardspec.Coverage
			warnings []string
		)
		switch refusal := s.Reconciler.Refusal(volume.Place, profile.Name); {
		case refusal != "":
			coverage = hoardspec.Coverage{Reason: hoardspec.Failed, Detail: refusal}
		case i >= 0:
			coverage, warnings = hoard.Profiles[i].Coverage, hoard.Profiles[i].Warnings()
		case failure == nil:
			continue
		case isKnown:
			coverage = hoardspec.Coverage{Reason: hoardspec.Failed, Detail: failure.Error()}
		default:
			coverage = hoardspec.Coverage{Tally: hoardspec.Tally{UnlistedDirs: 1}, Reason: hoardspec.Offline, Detail: state.Reason}
		}
		uid, text, _ := strings.Cut(profile.Revision, "/")
		generation, _ := strconv.ParseInt(text, 10, 64) // Revision wrote it.
		reports = append(reports, v1alpha1.ProfileReport{
			Name: profile.Name, UID: types.UID(uid), Generation: generation, VolumeName: volume.Name, Version: versions[profile.Name],
			Coverage: v1alpha1.Coverage{
				WantedFiles: coverage.WantedFiles, WantedBytes: coverage.WantedBytes,
				CachedFiles: coverage.CachedFiles, CachedBytes: coverage.CachedBytes, UnlistedDirs: coverage.UnlistedDirs,
				UnguaranteedBytes: coverage.UnguaranteedBytes, Warning: clip(strings.Join(warnings, "; "), maxDetail),
				Reason: string(coverage.Reason), Detail: clip(coverage.Detail, maxDetail),
			},
		})
	}
	return reports
}

func backlogOf(status control.Status) v1alpha1.Backlog {
	backlog := v1alpha1.Backlog{PendingRecords: status.PendingRecords, PendingBytes: status.PendingBytes}
	if !status.PendingSince.IsZero() {
		backlog.PendingSince = new(metav1.NewTime(status.PendingSince).Rfc3339Copy())
	}
	return backlog
}

func sum(a, b v1alpha1.Backlog) v1alpha1.Backlog {
	a.PendingRecords, a.PendingBytes = a.PendingRecords+b.PendingRecords, a.PendingBytes+b.PendingBytes
	if a.PendingSince == nil || b.PendingSince.Before(a.PendingSince) {
		a.PendingSince = b.PendingSince
	}
	return a
}

// clip returns at most limit bytes of text, as valid UTF-8.
func clip(text string, limit int) string {
	text = strings.ToValidUTF8(text, "\uFFFD")
	return strings.ToValidUTF8(text[:min(limit, len(text))], "")
}
