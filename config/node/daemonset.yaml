apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: kubecoda-node
  namespace: kubecoda-system
  labels:
    app.kubernetes.io/name: kubecoda
    app.kubernetes.io/component: node
spec:
  updateStrategy:
    rollingUpdate:
      maxSurge: 10%
      maxUnavailable: 0
    type: RollingUpdate
  minReadySeconds: 5
  selector:
    matchLabels:
      app.kubernetes.io/name: kubecoda
      app.kubernetes.io/component: node
  template:
    metadata:
      labels:
        app.kubernetes.io/name: kubecoda
        app.kubernetes.io/component: node
    spec:
      serviceAccountName: kubecoda-node
      # FUSE does not pass on a caller's fsGroup, so Venus reads it from /proc.
      hostPID: true
      terminationGracePeriodSeconds: 2592120
      priorityClassName: system-node-critical
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
      - operator: Exists
      containers:
      - name: csi
        image: kubecoda:dev
        imagePullPolicy: IfNotPresent
        command: [/usr/local/bin/coda, csi]
        args:
        - --node=$(NODE_NAME)
        - --pod-uid=$(POD_UID)
        - --kubelet-dir=/var/lib/kubelet
        - --state-dir=/var/lib/kubecoda
        - --cache-size=10Gi
        - --peer-listen=[$(POD_IP)]:7244
        - --await-successor=2592000s
        - --metrics-listen=:9243
        - --probe-listen=:8081
        ports:
        - name: peers
          containerPort: 7244
        - name: metrics
          containerPort: 9243
        - name: probes
          containerPort: 8081
        env:
        - name: NODE_NAME
          valueFrom:
            fieldRef:
              fieldPath: spec.nodeName
        - name: POD_UID
          valueFrom:
            fieldRef:
              fieldPath: metadata.uid
        - name: POD_IP
          valueFrom:
            fieldRef:
              fieldPath: status.podIP
        livenessProbe:
          httpGet:
            path: /healthz
            port: probes
          periodSeconds: 10
          timeoutSeconds: 10
          failureThreshold: 6
          # With the pod's own grace period, the plugin would wait for a successor that is not coming.
          terminationGracePeriodSeconds: 1
        readinessProbe:
          httpGet:
            path: /readyz
            port: probes
          periodSeconds: 3
          timeoutSeconds: 5
        terminationMessagePolicy: FallbackToLogsOnError
        resources:
          requests:
            cpu: 50m
            memory: 128Mi
        securityContext:
          privileged: true
        # Paths pass between kubelet and the plugin, so they are the same in both.
        volumeMounts:
        - name: pods
          mountPath: /var/lib/kubelet/pods
          mountPropagation: Bidirectional
        - name: plugin
          mountPath: /var/lib/kubelet/plugins/csi.kubecoda.io
        - name: state
          mountPath: /var/lib/kubecoda
          mountPropagation: Bidirectional
      volumes:
      - name: pods
        hostPath:
          path: /var/lib/kubelet/pods
          # If kubelet's directory is elsewhere, the plugin must start in order to say where.
          type: DirectoryOrCreate
      - name: plugin
        hostPath:
          path: /var/lib/kubelet/plugins/csi.kubecoda.io
          type: DirectoryOrCreate
      - name: state
        hostPath:
          path: /var/lib/kubecoda
          type: DirectoryOrCreate
