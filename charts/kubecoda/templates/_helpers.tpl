{{/* The labels of the component whose name is the argument. */}}
{{- define "kubecoda.labels" -}}
app.kubernetes.io/name: kubecoda
app.kubernetes.io/component: {{ . }}
{{- end }}

{{- define "kubecoda.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "kubecoda.pullSecrets" -}}
{{- with .Values.image.pullSecrets -}}
imagePullSecrets:
{{- range . }}
- name: {{ quote . }}
{{- end }}
{{- end }}
{{- end }}

{{/* A pod's nodeSelector and tolerations, from the values of its component. */}}
{{- define "kubecoda.placement" -}}
nodeSelector:
  {{- merge (dict "kubernetes.io/os" "linux") (.nodeSelector | default dict) | toYaml | nindent 2 }}
{{- with .tolerations }}
tolerations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* A quantity as text. Helm would print a large number as 1e+10. */}}
{{- define "kubecoda.quantity" -}}
{{ if kindIs "string" . }}{{ . }}{{ else }}{{ int64 . }}{{ end }}
{{- end }}
