apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata: {name: before, namespace: claims}
spec:
  source: {persistentVolumeClaimName: data}
