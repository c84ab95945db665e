apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: kubecoda-keeper
  namespace: kubecoda-system
  labels:
    app.kubernetes.io/name: kubecoda
    app.kubernetes.io/component: keeper
spec:
  updateStrategy:
    type: OnDelete
  selector:
    matchLabels:
      app.kubernetes.io/name: kubecoda
      app.kubernetes.io/component: keeper
  template:
    metadata:
      labels:
        app.kubernetes.io/name: kubecoda
        app.kubernetes.io/component: keeper
    spec:
      serviceAccountName: kubecoda-keeper
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 120
      priorityClassName: system-node-critical
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
      - operator: Exists
      containers:
      - name: keeper
        image: kubecoda:dev
        imagePullPolicy: IfNotPresent
        command: [/usr/local/bin/coda, csi, keeper]
        args:
        - --kubelet-dir=/var/lib/kubelet
        - --state-dir=/var/lib/kubecoda
        - --probe-listen=:8081
        ports:
        - name: probes
          containerPort: 8081
        # There is no liveness probe: killed while the plugin is down, the keeper would take the mounts with it.
        readinessProbe:
          httpGet:
            path: /readyz
            port: probes
          periodSeconds: 3
          timeoutSeconds: 5
        terminationMessagePolicy: FallbackToLogsOnError
        resources:
          requests:
            cpu: 5m
            memory: 32Mi
        # It is root only to make its two sockets in the node's directories.
        securityContext:
          runAsUser: 0
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
          seLinuxOptions:
            type: spc_t
        volumeMounts:
        - name: registry
          mountPath: /var/lib/kubelet/plugins_registry
        - name: socket
          mountPath: /var/lib/kubecoda/keeper
      volumes:
      - name: registry
        hostPath:
          path: /var/lib/kubelet/plugins_registry
          type: Directory
      - name: socket
        hostPath:
          path: /var/lib/kubecoda/keeper
          type: DirectoryOrCreate
