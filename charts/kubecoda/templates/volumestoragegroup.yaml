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
    {{- range $field, $value := pick . "nodeSelector" "tolerations" "shareNodes" }}
    {{- if $value }}
    {{ $field }}: {{ toJson $value }}
    {{- end }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}
