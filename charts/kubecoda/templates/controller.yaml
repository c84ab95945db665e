{{- /* What the four containers have in common. */}}
{{- define "kubecoda.controllerContainer" -}}
resources:
  {{- toYaml .Values.controller.resources | nindent 2 }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
volumeMounts:
- name: socket
  mountPath: /run/csi
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: kubecoda-controller
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "kubecoda.labels" "controller" | nindent 4 }}
spec:
  replicas: {{ .Values.controller.replicas }}
  selector:
    matchLabels:
      {{- include "kubecoda.labels" "controller" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "kubecoda.labels" "controller" | nindent 8 }}
    spec:
      serviceAccountName: kubecoda-controller
      {{- include "kubecoda.centralPlacement" .Values.controller | nindent 6 }}
      {{- include "kubecoda.pullSecrets" . | nindent 6 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: controller
        image: {{ include "kubecoda.image" . | quote }}
        imagePullPolicy: {{ .Values.image.pullPolicy }}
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
        {{- include "kubecoda.controllerContainer" . | nindent 8 }}
      {{- range $i, $name := list "provisioner" "resizer" "snapshotter" }}
      - name: {{ $name }}
        image: {{ get $.Values.controller.images $name | quote }}
        imagePullPolicy: {{ $.Values.image.pullPolicy }}
        args:
        - --csi-address=/run/csi/csi.sock
        - --leader-election
        - --timeout=30s
        - --retry-interval-max=30s
        {{- if eq $name "resizer" }}
        - --handle-volume-inuse-error=false
        {{- else }}
        - --extra-create-metadata
        {{- end }}
        {{- if eq $name "snapshotter" }}
        - --feature-gates=CSIVolumeGroupSnapshot=false
        {{- end }}
        - --http-endpoint=:{{ add 8082 $i }}
        livenessProbe:
          httpGet:
            path: /healthz/leader-election
            port: {{ add 8082 $i }}
          initialDelaySeconds: 60
          periodSeconds: 20
          timeoutSeconds: 10
        {{- include "kubecoda.controllerContainer" $ | nindent 8 }}
      {{- end }}
      volumes:
      - name: socket
        emptyDir: {}
