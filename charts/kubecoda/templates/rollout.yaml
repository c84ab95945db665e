# Helm, Flux and Argo CD would wait for a DaemonSet's pods on nodes that are offline. They wait for
# this instead, which runs the DaemonSets, and is ready once the nodes that are online are up to date.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: kubecoda-rollout
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "kubecoda.labels" "rollout" | nindent 4 }}
spec:
  replicas: 1
  # Images can take long over thin links. How long to wait is for Helm's --timeout to say.
  progressDeadlineSeconds: 3600
  selector:
    matchLabels:
      {{- include "kubecoda.labels" "rollout" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "kubecoda.labels" "rollout" | nindent 8 }}
      annotations:
        # New templates get a new pod, so nobody takes the old pod's readiness for theirs.
        kubecoda.io/templates: {{ print (include (print .Template.BasePath "/node.yaml") .) (include (print .Template.BasePath "/keeper.yaml") .) | sha256sum | quote }}
    spec:
      {{- include "kubecoda.operatorPod" (dict "root" . "name" "rollout" "args" (list "roll-out" (print "--namespace=" .Release.Namespace))) | nindent 6 }}
        ports:
        - name: probes
          containerPort: 8081
        livenessProbe:
          httpGet:
            path: /healthz
            port: probes
          periodSeconds: 20
          timeoutSeconds: 5
        readinessProbe:
          httpGet:
            path: /readyz
            port: probes
          periodSeconds: 2
          timeoutSeconds: 5
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: kubecoda-rollout
  namespace: {{ quote .Release.Namespace }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: kubecoda-rollout
  namespace: {{ quote .Release.Namespace }}
rules:
- apiGroups: [""]
  resources: [podtemplates]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [pods]
  verbs: [list, watch, delete]
- apiGroups: [apps]
  resources: [daemonsets]
  verbs: [list, watch, create]
# Giving an object an owner can take the right to delete it.
- apiGroups: [apps]
  resources: [daemonsets]
  resourceNames: [kubecoda-node, kubecoda-keeper]
  verbs: [update, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubecoda-rollout
rules:
- apiGroups: [""]
  resources: [nodes]
  verbs: [list, watch]
{{- range $kind := list "Role" "ClusterRole" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: kubecoda-rollout
  {{- if eq $kind "Role" }}
  namespace: {{ quote $.Release.Namespace }}
  {{- end }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: kubecoda-rollout
subjects:
- kind: ServiceAccount
  name: kubecoda-rollout
  namespace: {{ quote $.Release.Namespace }}
{{- end }}
