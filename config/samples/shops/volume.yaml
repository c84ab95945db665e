apiVersion: v1
kind: Namespace
metadata:
  name: shops
---
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: models
  namespace: shops
spec:
  capacity: 5Gi
  access:
    # Vice takes no change from a shop. Against a stolen node, use a label under
    # node-restriction.kubernetes.io/, which a node cannot change.
    nodes:
    - selector: {example.com/kind: shop}
      mode: ReadOnly
    - name: "*"
---
apiVersion: kubecoda.io/v1alpha1
kind: HoardProfile
metadata:
  name: models
  namespace: shops
spec:
  volume: models
  nodeSelector: {example.com/kind: shop}
  entries:
  - path: current # A symlink: the hoard follows it to each new release.
    priority: 900
  - path: releases # Earlier ones, as far as there is room.
    priority: 100
    exclude: ["*.checkpoint"]
