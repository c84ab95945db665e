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
      terminationGracePeriodSeconds: 3720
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
        - --kubelet-dir=/var/lib/kubelet
        - --state-dir=/var/lib/kubecoda
        - --cache-size=10Gi
        - --peer-listen=[$(POD_IP)]:7244
        - --await-successor=3600s
        - --metrics-listen=:9243
        ports:
        - name: peers
          containerPort: 7244
        - name: metrics
          containerPort: 9243
        env:
        - name: NODE_NAME
          valueFrom:
            fieldRef:
              fieldPath: spec.nodeName
        - name: POD_IP
          valueFrom:
            fieldRef:
              fieldPath: status.podIP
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
          type: Directory
      - name: plugin
        hostPath:
          path: /var/lib/kubelet/plugins/csi.kubecoda.io
          type: DirectoryOrCreate
      - name: state
        hostPath:
          path: /var/lib/kubecoda
          type: DirectoryOrCreate
