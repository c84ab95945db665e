# Apply this one with kubectl.
apiVersion: v1
kind: Namespace
metadata:
  name: shop
---
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: sales
  namespace: shop
---
apiVersion: kubecoda.io/v1alpha1
kind: HoardProfile
metadata:
  name: sales
  namespace: shop
spec:
  volume: sales
  nodeSelector: {example.com/role: counter}
  entries:
  - path: .
