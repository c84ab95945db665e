{{- $kubelet := clean .Values.node.kubeletDir }}
{{- $state := clean .Values.node.cache.path }}
{{- $strategy := .Values.node.keeper.updateStrategy }}
# kubecoda-rollout keeps a DaemonSet for this.
apiVersion: v1
kind: PodTemplate
metadata:
  name: kubecoda-keeper
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "kubecoda.labels" "keeper" | nindent 4 }}
  annotations:
    kubecoda.io/daemon-set: {{ dict "updateStrategy" $strategy | toJson | quote }}
template:
  metadata:
    labels:
      {{- include "kubecoda.labels" "keeper" | nindent 6 }}
  spec:
    serviceAccountName: kubecoda-keeper
    automountServiceAccountToken: false
    terminationGracePeriodSeconds: 120
    priorityClassName: {{ quote .Values.node.priorityClassName }}
    {{- include "kubecoda.placement" .Values.node | nindent 4 }}
    {{- include "kubecoda.pullSecrets" . | nindent 4 }}
    containers:
    - name: keeper
      image: {{ include "kubecoda.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      command: [/usr/local/bin/coda, csi, keeper]
      args:
      - {{ print "--kubelet-dir=" $kubelet | quote }}
      - {{ print "--state-dir=" $state | quote }}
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
        {{- toYaml .Values.node.keeper.resources | nindent 8 }}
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
        mountPath: {{ print $kubelet "/plugins_registry" | quote }}
      - name: socket
        mountPath: {{ print $state "/keeper" | quote }}
    volumes:
    - name: registry
      hostPath:
        path: {{ print $kubelet "/plugins_registry" | quote }}
        type: Directory
    - name: socket
      hostPath:
        path: {{ print $state "/keeper" | quote }}
        type: DirectoryOrCreate
