{{- if .Values.openShift }}
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: kubecoda-privileged
  namespace: {{ quote .Release.Namespace }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: system:openshift:scc:privileged
subjects:
{{- range list "node" "keeper" }}
- kind: ServiceAccount
  name: kubecoda-{{ . }}
  namespace: {{ quote $.Release.Namespace }}
{{- end }}
---
# restricted-v2 refuses a fixed user. Vice needs one, since the files on its disks belong to it.
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: kubecoda-nonroot
  namespace: {{ quote .Release.Namespace }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: system:openshift:scc:nonroot-v2
subjects:
{{- range list "kubecoda-operator" "kubecoda-controller" "kubecoda-rollout" "default" }}
- kind: ServiceAccount
  name: {{ . }}
  namespace: {{ quote $.Release.Namespace }}
{{- end }}
{{- end }}
