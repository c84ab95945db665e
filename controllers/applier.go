package controllers

import (
	"context"
	"encoding/json"
	"fmt"
	"sync"

	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// applier applies objects, and sends no request that would change nothing. It is
// safe for concurrent use.
type applier struct {
	api client.Client
	// last holds the latest outcome for each appliedObject.
	last sync.Map
}

type appliedObject struct{ group, kind, name string }

type outcome struct{ request, resourceVersion string }

// manifest is the apply configuration of a whole object.
type manifest interface {
	runtime.ApplyConfiguration
	GetKind() *string
	GetNamespace() *string
	GetName() *string
}

// apply undoes any change to the fields that want sets. It fills in got with the
// object, even after a failure if the object exists.
func (a *applier) apply(ctx context.Context, group string, want manifest, got client.Object) error {
	request, err := json.Marshal(want)
	if err != nil {
		return err
	}
	got.SetNamespace(*want.GetNamespace())
	got.SetName(*want.GetName())
	if err := a.api.Get(ctx, client.ObjectKeyFromObject(got), got); client.IgnoreNotFound(err) != nil {
		return err
	}
	key := appliedObject{group, *want.GetKind(), *want.GetName()}
	if last, _ := a.last.Load(key); last == (outcome{string(request), got.GetResourceVersion()}) {
		return nil
	}
	if err := a.api.Patch(ctx, got, client.RawPatch(types.ApplyPatchType, request), client.ForceOwnership); err != nil {
		return fmt.Errorf("apply %s %s: %w", key.kind, key.name, err)
	}
	a.last.Store(key, outcome{string(request), got.GetResourceVersion()})
	return nil
}

// forget drops what is remembered about the objects of a group.
func (a *applier) forget(group string) {
	for key := range a.last.Range {
		if object, _ := key.(appliedObject); object.group == group {
			a.last.Delete(key)
		}
	}
}
