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

{{/* The same for a pod that should stay connected, which control-plane nodes do. */}}
{{- define "kubecoda.centralPlacement" -}}
{{ include "kubecoda.placement" . }}
affinity:
  nodeAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
    - weight: 50
      preference:
        matchExpressions:
        - key: node-role.kubernetes.io/control-plane
          operator: Exists
{{- end }}

{{/*
The spec of a pod that runs `coda operator ARGS` beside the operator, with an account and a container
of the given name. The argument is a dict of root, name and args. The container comes last.
*/}}
{{- define "kubecoda.operatorPod" -}}
serviceAccountName: kubecoda-{{ .name }}
{{ include "kubecoda.centralPlacement" .root.Values.operator }}
{{ include "kubecoda.pullSecrets" .root }}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
containers:
- name: {{ .name }}
  image: {{ include "kubecoda.image" .root | quote }}
  imagePullPolicy: {{ .root.Values.image.pullPolicy }}
  command: [/usr/local/bin/coda, operator]
  args: {{ toJson .args }}
  resources:
    {{- toYaml .root.Values.operator.resources | nindent 4 }}
  terminationMessagePolicy: FallbackToLogsOnError
  securityContext:
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities:
      drop: [ALL]
{{- end }}

{{/* A value as text. Helm would print a large number as 1e+10. */}}
{{- define "kubecoda.text" -}}
{{ if kindIs "string" . }}{{ . }}{{ else }}{{ int64 . }}{{ end }}
{{- end }}

{{/* A size as Kubernetes spells it: 10GB is 10G, 1.5 GiB is 1.5Gi, and 500K is 500k. */}}
{{- define "kubecoda.quantity" -}}
{{ include "kubecoda.text" . | nospace | upper | trimSuffix "B" | replace "K" "k" | replace "kI" "Ki" | replace "I" "i" }}
{{- end }}
