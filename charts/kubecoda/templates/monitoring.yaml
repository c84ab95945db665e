{{- if .Values.monitoring.enabled }}
{{- $labels := merge (include "kubecoda.labels" "monitoring" | fromYaml) .Values.monitoring.labels }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: kubecoda
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- toYaml $labels | nindent 4 }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: kubecoda
  podMetricsEndpoints:
  - port: metrics
    # The operator's series name the node that they are about.
    honorLabels: true
    relabelings:
    - sourceLabels: [__meta_kubernetes_pod_node_name]
      targetLabel: node
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: kubecoda
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- toYaml $labels | nindent 4 }}
spec:
  {{- .Files.Get "monitoring/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: kubecoda-dashboard
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "kubecoda.labels" "monitoring" | nindent 4 }}
    grafana_dashboard: "1"
data:
  kubecoda.json: {{ .Files.Get "monitoring/dashboard.json" | quote }}
{{- end }}
