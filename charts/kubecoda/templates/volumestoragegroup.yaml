{{- with .Values.vice }}
{{- if .enabled }}
apiVersion: kubecoda.io/v1alpha1
kind: VolumeStorageGroup
metadata:
  name: default
  annotations:
    helm.sh/resource-policy: keep
spec:
  replicas: {{ .replicas }}
  storage:
    size: {{ include "kubecoda.quantity" .storage.size | quote }}
    {{- if kindIs "string" .storage.storageClassName }}
    storageClassName: {{ quote .storage.storageClassName }}
    {{- end }}
  {{- with .resources }}
  resources:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- if or .nodeSelector .tolerations .shareNodes }}
  placement:
    {{- pick . "nodeSelector" "tolerations" "shareNodes" | toYaml | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
