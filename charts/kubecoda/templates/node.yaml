{{- $kubelet := clean .Values.node.kubeletDir }}
{{- $state := clean .Values.node.cache.path }}
{{- if not (and (isAbs $kubelet) (isAbs $state)) }}
{{- fail "node.kubeletDir and node.cache.path must be absolute paths" }}
{{- end }}
{{- /* Without surge, no successor comes while the old pod is there. */}}
{{- $strategy := .Values.node.updateStrategy }}
{{- $surges := and (eq $strategy.type "RollingUpdate") (not (has (dig "rollingUpdate" "maxSurge" 0 $strategy | toString) (list "0" "0%"))) }}
{{- $await := ternary (int .Values.node.awaitSuccessorSeconds) 0 $surges }}
# kubecoda-rollout keeps a DaemonSet for this.
apiVersion: v1
kind: PodTemplate
metadata:
  name: kubecoda-node
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "kubecoda.labels" "node" | nindent 4 }}
  annotations:
    kubecoda.io/daemon-set: {{ dict "updateStrategy" $strategy "minReadySeconds" 5 | toJson | quote }}
template:
  metadata:
    labels:
      {{- include "kubecoda.labels" "node" | nindent 6 }}
  spec:
    serviceAccountName: kubecoda-node
    # FUSE does not pass on a caller's fsGroup, so Venus reads it from /proc.
    hostPID: true
    terminationGracePeriodSeconds: {{ add $await 120 }}
    priorityClassName: {{ quote .Values.node.priorityClassName }}
    {{- include "kubecoda.placement" .Values.node | nindent 4 }}
    {{- include "kubecoda.pullSecrets" . | nindent 4 }}
    containers:
    - name: csi
      image: {{ include "kubecoda.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      command: [/usr/local/bin/coda, csi]
      args:
      - --node=$(NODE_NAME)
      - --pod-uid=$(POD_UID)
      - {{ print "--kubelet-dir=" $kubelet | quote }}
      - {{ print "--state-dir=" $state | quote }}
      - --cache-size={{ include "kubecoda.text" .Values.node.cache.size }}
      {{- if not (kindIs "invalid" .Values.node.cache.keepFree) }}
      - --keep-free={{ include "kubecoda.text" .Values.node.cache.keepFree }}
      {{- end }}
      {{- with .Values.node.cache.scrubRate }}
      - --scrub-rate={{ include "kubecoda.text" . }}
      {{- end }}
      {{- with .Values.node.disconnectAfter }}
      - {{ print "--disconnect-after=" . | quote }}
      {{- end }}
      {{- with .Values.node.reportInterval }}
      - {{ print "--report-interval=" . | quote }}
      {{- end }}
      {{- with .Values.node.uploadLimit }}
      - --upload-limit={{ include "kubecoda.text" . }}
      {{- end }}
      {{- with .Values.node.downloadLimit }}
      - --download-limit={{ include "kubecoda.text" . }}
      {{- end }}
      - --peer-listen=[$(POD_IP)]:7244
      - --await-successor={{ $await }}s
      - --metrics-listen=:9243
      - --probe-listen=:8081
      {{- range .Values.node.extraArgs }}
      - {{ quote . }}
      {{- end }}
      ports:
      - name: peers
        containerPort: 7244
      - name: metrics
        containerPort: 9243
      - name: probes
        containerPort: 8081
      env:
      {{- if or (.Values.proxy).url (.Values.proxy).secretName }}
      {{- include "kubecoda.proxy" .Values.proxy | nindent 6 }}
      {{- end }}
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
        {{- toYaml .Values.node.resources | nindent 8 }}
      securityContext:
        privileged: true
      # Paths pass between kubelet and the plugin, so they are the same in both.
      volumeMounts:
      - name: pods
        mountPath: {{ print $kubelet "/pods" | quote }}
        mountPropagation: Bidirectional
      - name: plugin
        mountPath: {{ print $kubelet "/plugins/csi.kubecoda.io" | quote }}
      - name: state
        mountPath: {{ quote $state }}
        mountPropagation: Bidirectional
    volumes:
    - name: pods
      hostPath:
        path: {{ print $kubelet "/pods" | quote }}
        # If kubelet's directory is elsewhere, the plugin must start in order to say where.
        type: DirectoryOrCreate
    - name: plugin
      hostPath:
        path: {{ print $kubelet "/plugins/csi.kubecoda.io" | quote }}
        type: DirectoryOrCreate
    - name: state
      hostPath:
        path: {{ quote $state }}
        type: DirectoryOrCreate
