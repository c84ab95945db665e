apiVersion: apps/v1
kind: Deployment
metadata:
  name: kubecoda-controller
  namespace: kubecoda-system
  labels:
    app.kubernetes.io/name: kubecoda
    app.kubernetes.io/component: controller
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: kubecoda
      app.kubernetes.io/component: controller
  template:
    metadata:
      labels:
        app.kubernetes.io/name: kubecoda
        app.kubernetes.io/component: controller
    spec:
      serviceAccountName: kubecoda-controller
      nodeSelector:
        kubernetes.io/os: linux
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: controller
        image: kubecoda:dev
        imagePullPolicy: IfNotPresent
        command: [/usr/local/bin/coda, csi, controller]
        args:
        - --namespace=$(POD_NAMESPACE)
        env:
        - name: POD_NAMESPACE
          valueFrom:
            fieldRef:
              fieldPath: metadata.namespace
        resources:
          requests:
            cpu: 10m
            memory: 32Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
        volumeMounts:
        - name: socket
          mountPath: /run/csi
      - name: provisioner
        image: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
        imagePullPolicy: IfNotPresent
        args:
        - --csi-address=/run/csi/csi.sock
        - --leader-election
        - --timeout=30s
        - --retry-interval-max=30s
        - --extra-create-metadata
        resources:
          requests:
            cpu: 10m
            memory: 32Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
        volumeMounts:
        - name: socket
          mountPath: /run/csi
      - name: resizer
        image: registry.k8s.io/sig-storage/csi-resizer:v2.3.1
        imagePullPolicy: IfNotPresent
        args:
        - --csi-address=/run/csi/csi.sock
        - --leader-election
        - --timeout=30s
        - --retry-interval-max=30s
        - --handle-volume-inuse-error=false
        resources:
          requests:
            cpu: 10m
            memory: 32Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
        volumeMounts:
        - name: socket
          mountPath: /run/csi
      - name: snapshotter
        image: registry.k8s.io/sig-storage/csi-snapshotter:v8.7.1
        imagePullPolicy: IfNotPresent
        args:
        - --csi-address=/run/csi/csi.sock
        - --leader-election
        - --timeout=30s
        - --retry-interval-max=30s
        - --extra-create-metadata
        - --feature-gates=CSIVolumeGroupSnapshot=false
        resources:
          requests:
            cpu: 10m
            memory: 32Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
        volumeMounts:
        - name: socket
          mountPath: /run/csi
      volumes:
      - name: socket
        emptyDir: {}
