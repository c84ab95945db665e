{{- /*
A Job that runs `coda operator ARGS` at some of Helm's events, and its account, which lasts only as long.
The argument is a dict of root, name, events, args, retries and rules.
*/}}
{{- define "kubecoda.hook" }}
{{- $namespace := quote .root.Release.Namespace }}
{{- $annotations := dict "helm.sh/hook" .events "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: kubecoda-{{ .name }}
  namespace: {{ $namespace }}
  annotations: {{ toJson $annotations }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubecoda-{{ .name }}
  annotations: {{ toJson $annotations }}
rules:
{{ toYaml .rules }}
{{- if .root.Values.openShift }}
- apiGroups: [security.openshift.io]
  resources: [securitycontextconstraints]
  resourceNames: [nonroot-v2]
  verbs: [use]
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: kubecoda-{{ .name }}
  annotations: {{ merge (dict "helm.sh/hook-weight" "1") $annotations | toJson }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: kubecoda-{{ .name }}
subjects:
- kind: ServiceAccount
  name: kubecoda-{{ .name }}
  namespace: {{ $namespace }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: kubecoda-{{ .name }}
  namespace: {{ $namespace }}
  annotations: {{ merge (dict "helm.sh/hook-weight" "2" "helm.sh/hook-output-log-policy" "hook-failed") $annotations | toJson }}
spec:
  backoffLimit: {{ .retries }}
  template:
    metadata:
      labels:
        {{- include "kubecoda.labels" .name | nindent 8 }}
    spec:
      restartPolicy: Never
      {{- include "kubecoda.operatorPod" . | nindent 6 }}
{{- end }}

{{- $crds := list }}
{{- range $path, $_ := .Files.Glob "crds/*.yaml" }}
{{- $crds = append $crds ($.Files.Get $path | fromYaml).metadata.name }}
{{- end }}
{{- include "kubecoda.hook" (dict "root" . "name" "prepare-upgrade" "events" "pre-install,pre-upgrade" "retries" 2
  "args" (list "prepare-upgrade" (print "--namespace=" .Release.Namespace))
  "rules" (list
    (dict "apiGroups" (list "apiextensions.k8s.io") "resources" (list "customresourcedefinitions") "resourceNames" $crds "verbs" (list "create" "patch"))
    (dict "apiGroups" (list "apps") "resources" (list "daemonsets") "resourceNames" (list "kubecoda-node" "kubecoda-keeper") "verbs" (list "patch")))) }}

{{- include "kubecoda.hook" (dict "root" . "name" "check-unused" "events" "pre-delete" "retries" 0
  "args" (list "check-unused")
  "rules" (list
    (dict "apiGroups" (list "") "resources" (list "pods") "verbs" (list "list"))
    (dict "apiGroups" (list "") "resources" (list "persistentvolumeclaims" "persistentvolumes") "verbs" (list "get"))
    (dict "apiGroups" (list "kubecoda.io") "resources" (list "codanodes") "verbs" (list "list")))) }}
