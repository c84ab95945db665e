{{- with .Values.vice }}
{{- if .enabled }}
apiVersion: kubecoda.io/v1alpha1
kind: VolumeStorageGroup
metadata:
  name: default
  annotations:
    helm.sh/resource-policy: keep
spec:
  storage:
    size: {{ include "kubecoda.quantity" .storage.size | quote }}
    {{- if kindIs "string" .storage.storageClassName }}
    storageClassName: {{ quote .storage.storageClassName }}
    {{- end }}
  {{- with .resources }}
  resources:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- if or .nodeSelector .tolerations }}
  placement:
    {{- pick . "nodeSelector" "tolerations" | toYaml | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
