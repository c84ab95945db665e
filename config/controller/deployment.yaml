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
        - --probe-listen=:8081
        ports:
        - name: probes
          containerPort: 8081
        livenessProbe:
          httpGet:
            path: /healthz
            port: probes
          periodSeconds: 10
          timeoutSeconds: 10
          failureThreshold: 6
        readinessProbe:
          httpGet:
            path: /readyz
            port: probes
          periodSeconds: 3
          timeoutSeconds: 5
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
        - --http-endpoint=:8082
        livenessProbe:
          httpGet:
            path: /healthz/leader-election
            port: 8082
          initialDelaySeconds: 60
          periodSeconds: 20
          timeoutSeconds: 10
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
        - --http-endpoint=:8083
        livenessProbe:
          httpGet:
            path: /healthz/leader-election
            port: 8083
          initialDelaySeconds: 60
          periodSeconds: 20
          timeoutSeconds: 10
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
        - --http-endpoint=:8084
        livenessProbe:
          httpGet:
            path: /healthz/leader-election
            port: 8084
          initialDelaySeconds: 60
          periodSeconds: 20
          timeoutSeconds: 10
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
