# Nothing comes into KubeCoda's pods but what these allow, and kubelet's probes.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: kubecoda-metrics
  namespace: kubecoda-system
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: kubecoda
  policyTypes: [Ingress]
  ingress:
  - ports:
    - port: 8080
    - port: 9243
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: kubecoda-vice
  namespace: kubecoda-system
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: kubecoda
      app.kubernetes.io/component: vice
  policyTypes: [Ingress]
  ingress:
  - ports:
    - port: 7243
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: kubecoda-peers
  namespace: kubecoda-system
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: kubecoda
      app.kubernetes.io/component: node
  policyTypes: [Ingress]
  ingress:
  - ports:
    - port: 7244
    from:
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: kubecoda
          app.kubernetes.io/component: node
