package fleet

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
)

// Hoard is a HoardProfile, and how far the nodes have come with it. Scripts depend on its JSON.
type Hoard struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
	// Volume is a CodaVolume's NAMESPACE/NAME, or pvc/NAME.
	Volume       string                `json:"volume"`
	NodeSelector map[string]string     `json:"nodeSelector,omitempty"`
	Entries      []v1alpha1.HoardEntry `json:"entries"`
	// Hoarded is false while any node is not, and for a spec that the operator has not seen.
	Hoarded bool                    `json:"hoarded"`
	Message string                  `json:"message"`
	Nodes   []v1alpha1.NodeCoverage `json:"nodes"`
}

// Hoards returns the profiles of the namespace, or of all.
func (f *Fleet) Hoards(ctx context.Context, allNamespaces bool) ([]Hoard, error) {
	var (
		profiles v1alpha1.HoardProfileList
		nodes    v1alpha1.CodaNodeList
		scope    client.InNamespace
	)
	if !allNamespaces {
		scope = client.InNamespace(f.Namespace)
	}
	if err := f.api.List(ctx, &profiles, scope); err != nil {
		return nil, err
	}
	// Those who may not read the nodes' reports see the few that a profile's status has.
	if err := f.api.List(ctx, &nodes); err != nil && !apierrors.IsForbidden(err) {
		return nil, err
	}
	hoards := []Hoard{}
	for i := range profiles.Items {
		hoards = append(hoards, describeHoard(&profiles.Items[i], nodes.Items, time.Now()))
	}
	return hoards, nil
}

func describeHoard(p *v1alpha1.HoardProfile, nodes []v1alpha1.CodaNode, now time.Time) Hoard {
	hoard := Hoard{
		Namespace: p.Namespace, Name: p.Name, Volume: referenceOf(p), NodeSelector: p.Spec.NodeSelector, Entries: p.Spec.Entries,
		Message: "the operator has not seen this version yet",
	}
	if c := meta.FindStatusCondition(p.Status.Conditions, v1alpha1.ConditionHoarded); c != nil && p.Status.ObservedGeneration == p.Generation {
		hoard.Hoarded, hoard.Message = c.Status == metav1.ConditionTrue, c.Message
	}
	byName := make(map[string]v1alpha1.NodeCoverage)
	for _, listed := range p.Status.Nodes {
		byName[listed.Name] = listed
	}
	for i := range nodes {
		if coverage, reported := coverageOn(&nodes[i], p, now); reported {
			byName[coverage.Name] = coverage
		}
	}
	hoard.Nodes = []v1alpha1.NodeCoverage{}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		hoard.Nodes = append(hoard.Nodes, byName[name])
		if state := byName[name].State; state != v1alpha1.CoverageHoarded && hoard.Hoarded {
			hoard.Hoarded, hoard.Message = false, fmt.Sprintf("node %s is %s", name, state)
		}
	}
	return hoard
}

func coverageOn(node *v1alpha1.CodaNode, p *v1alpha1.HoardProfile, now time.Time) (_ v1alpha1.NodeCoverage, reported bool) {
	i := slices.IndexFunc(node.Status.Profiles, func(report v1alpha1.ProfileReport) bool { return report.UID == p.UID })
	if i < 0 {
		return v1alpha1.NodeCoverage{}, false
	}
	return node.CoverageOf(p, node.Status.Profiles[i], now), true
}

func referenceOf(p *v1alpha1.HoardProfile) string {
	if p.Spec.ClaimName != "" {
		return "pvc/" + p.Spec.ClaimName
	}
	return p.VolumeKey().String()
}

// Target says which profile a command edits.
type Target struct {
	// Volume is as for [Fleet.Volume].
	Volume string
	// Profile is named after the volume if empty.
	Profile string
}

// AddToHoard puts entry in a profile, in place of one for the same path, and returns
// the profile's name. A profile that is new selects its nodes by selector.
func (f *Fleet) AddToHoard(ctx context.Context, target Target, entry v1alpha1.HoardEntry, selector map[string]string) (string, error) {
	return f.editProfile(ctx, target, func(p *v1alpha1.HoardProfile) error {
		if p.UID == "" {
			p.Spec.NodeSelector = selector
		} else if len(selector) > 0 && !maps.Equal(selector, p.Spec.NodeSelector) {
			return fmt.Errorf("HoardProfile %s selects other nodes; name a new one with --profile", p.Name)
		}
		p.Spec.Entries = append(withoutPath(p.Spec.Entries, entry.Path), entry)
		return nil
	})
}

// DeleteFromHoard takes a path out of a profile, and returns the profile's name.
// With its last path, the profile goes.
func (f *Fleet) DeleteFromHoard(ctx context.Context, target Target, path string) (string, error) {
	return f.editProfile(ctx, target, func(p *v1alpha1.HoardProfile) error {
		before := len(p.Spec.Entries)
		if p.Spec.Entries = withoutPath(p.Spec.Entries, path); len(p.Spec.Entries) == before {
			return fmt.Errorf("no HoardProfile %s has the path %q; `kubectl coda hoard list` shows them all", p.Name, path)
		}
		return nil
	})
}

func withoutPath(entries []v1alpha1.HoardEntry, path string) []v1alpha1.HoardEntry {
	return slices.DeleteFunc(entries, func(entry v1alpha1.HoardEntry) bool {
		plain, err := hoardspec.CleanPath(entry.Path)
		return err == nil && plain == path
	})
}

// editProfile stores the result of edit, which gets a profile without a UID if there is none.
func (f *Fleet) editProfile(ctx context.Context, target Target, edit func(*v1alpha1.HoardProfile) error) (string, error) {
	claim, err := f.claimIn(ctx, target.Volume)
	if err != nil {
		return "", err
	}
	blank := v1alpha1.HoardProfile{Spec: v1alpha1.HoardProfileSpec{ClaimName: claim}}
	if claim == "" {
		blank.Spec.Volume = target.Volume
	}
	blank.Namespace, blank.Name = f.Namespace, cmp.Or(target.Profile, claim, v1alpha1.VolumeKey("", target.Volume).Name)

	raced := func(err error) bool { return apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) }
	return blank.Name, retry.OnError(retry.DefaultBackoff, raced, func() error {
		p := new(v1alpha1.HoardProfile)
		switch err := f.api.Get(ctx, client.ObjectKeyFromObject(&blank), p); {
		case apierrors.IsNotFound(err):
			p = blank.DeepCopy()
		case err != nil:
			return err
		case referenceOf(p) != referenceOf(&blank):
			return fmt.Errorf("HoardProfile %s is for another volume, %s; name another with --profile", p.Name, referenceOf(p))
		}
		switch err := edit(p); {
		case err != nil:
			return err
		case p.UID == "":
			return f.api.Create(ctx, p)
		case len(p.Spec.Entries) == 0:
			return f.api.Delete(ctx, p, client.Preconditions{ResourceVersion: &p.ResourceVersion})
		}
		return f.api.Update(ctx, p)
	})
}
