{{- with .Values.networkPolicy }}
{{- if .enabled }}
# Nothing comes into KubeCoda's pods but what these allow, and kubelet's probes.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: kubecoda-metrics
  namespace: {{ quote $.Release.Namespace }}
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: kubecoda
  policyTypes: [Ingress]
  ingress:
  - ports:
    - port: 8080
    - port: 9243
    {{- with .metricsFrom }}
    from:
    {{- toYaml . | nindent 4 }}
    {{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: kubecoda-vice
  namespace: {{ quote $.Release.Namespace }}
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: kubecoda
      app.kubernetes.io/component: vice
  policyTypes: [Ingress]
  ingress:
  - ports:
    - port: 7243
    {{- with .viceFrom }}
    from:
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: kubecoda
    {{- toYaml . | nindent 4 }}
    {{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: kubecoda-peers
  namespace: {{ quote $.Release.Namespace }}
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
{{- end }}
{{- end }}
