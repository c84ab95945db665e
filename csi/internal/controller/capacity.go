package controller

import (
	"cmp"
	"context"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// ControllerExpandVolume raises the capacity, and waits until Vice has it. Mounts
// learn it from there. A volume never shrinks, and grows only for its own claim.
func (s *service) ControllerExpandVolume(ctx context.Context, req *csipb.ControllerExpandVolumeRequest) (*csipb.ControllerExpandVolumeResponse, error) {
	handle, wanted := req.GetVolumeId(), req.GetCapacityRange()
	if handle == "" || wanted == nil {
		return nil, status.Error(codes.InvalidArgument, "the volume id or the capacity range is missing")
	}
	if err := checkRange(wanted); err != nil {
		return nil, err
	}
	if capability := req.GetVolumeCapability(); capability != nil {
		if err := checkCapabilities(capability); err != nil {
			return nil, err
		}
	}
	volume, err := s.find(ctx, handle)
	if err != nil {
		return nil, err
	}
	if s.owns(handle, volume) && volume.Spec.Capacity != nil && volume.Spec.Capacity.Value() < wanted.GetRequiredBytes() {
		patch := client.MergeFromWithOptions(volume.DeepCopy(), client.MergeFromWithOptimisticLock{})
		volume.Spec.Capacity = quantity(wanted.GetRequiredBytes())
		if err := s.api.Patch(ctx, volume, patch); err != nil {
			return nil, apiError(err)
		}
	}
	size, err := sizeWithin(volume, wanted)
	if err != nil {
		return nil, err
	}
	if _, err := s.await(ctx, handle, notReady); err != nil {
		return nil, err
	}
	return &csipb.ControllerExpandVolumeResponse{CapacityBytes: size}, nil
}

func checkRange(r *csipb.CapacityRange) error {
	if least, most := r.GetRequiredBytes(), r.GetLimitBytes(); least < 0 || most < 0 || most > 0 && most < least {
		return status.Errorf(codes.InvalidArgument, "no capacity is at least %d bytes and at most %d", least, most)
	}
	return nil
}

// chooseCapacity returns what is required, or the class's capacity if that is more.
// With neither, it is the range's limit, or nil for none.
func chooseCapacity(class *resource.Quantity, r *csipb.CapacityRange) *resource.Quantity {
	if class != nil && class.Value() >= r.GetRequiredBytes() {
		return class
	}
	if size := cmp.Or(r.GetRequiredBytes(), r.GetLimitBytes()); size > 0 {
		return quantity(size)
	}
	return nil
}

// sizeWithin returns the size for a PersistentVolume to show, or fails if the volume's
// capacity is out of range. A volume without one is as large as is required.
func sizeWithin(volume *v1alpha1.CodaVolume, r *csipb.CapacityRange) (int64, error) {
	switch capacity := volume.Spec.Capacity; {
	case capacity == nil:
		return r.GetRequiredBytes(), nil
	case capacity.Value() < r.GetRequiredBytes():
		return 0, status.Errorf(codes.OutOfRange, "the claim asks for %s, and CodaVolume %s has %s; ask for less, or raise its spec.capacity",
			quantity(r.GetRequiredBytes()), handleOf(volume), capacity)
	case r.GetLimitBytes() > 0 && capacity.Value() > r.GetLimitBytes():
		return 0, status.Errorf(codes.OutOfRange, "the capacity of %s is over the claim's limit of %s", capacity, quantity(r.GetLimitBytes()))
	default:
		return capacity.Value(), nil
	}
}

func quantity(bytes int64) *resource.Quantity { return resource.NewQuantity(bytes, resource.BinarySI) }
