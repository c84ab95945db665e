# kubectl cannot apply an object together with its CRD, so a Job makes the group
# named default. It leaves one that exists as it is.
apiVersion: batch/v1
kind: Job
metadata:
  name: kubecoda-installer
  namespace: kubecoda-system
spec:
  # A Job cannot be changed, so it must be gone before the next upgrade.
  ttlSecondsAfterFinished: 0
  template:
    spec:
      serviceAccountName: kubecoda-installer
      restartPolicy: OnFailure
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
      - {key: node-role.kubernetes.io/control-plane, operator: Exists, effect: NoSchedule}
      affinity:
        nodeAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
          - weight: 50
            preference:
              matchExpressions:
              - key: node-role.kubernetes.io/control-plane
                operator: Exists
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: create-group
        image: kubecoda:dev
        imagePullPolicy: IfNotPresent
        command: [/usr/local/bin/coda, operator, create-group]
        args:
        - |
          apiVersion: kubecoda.io/v1alpha1
          kind: VolumeStorageGroup
          metadata:
            name: default
          spec:
            replicas: 1
            storage:
              size: 10Gi
            resources:
              requests:
                cpu: 50m
                memory: 128Mi
            placement:
              tolerations:
              - {key: node-role.kubernetes.io/control-plane, operator: Exists, effect: NoSchedule}
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: kubecoda-installer
  namespace: kubecoda-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubecoda-installer
rules:
- apiGroups: [kubecoda.io]
  resources: [volumestoragegroups]
  verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: kubecoda-installer
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: kubecoda-installer
subjects:
- kind: ServiceAccount
  name: kubecoda-installer
  namespace: kubecoda-system
