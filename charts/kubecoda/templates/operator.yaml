apiVersion: apps/v1
kind: Deployment
metadata:
  name: kubecoda-operator
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "kubecoda.labels" "operator" | nindent 4 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  selector:
    matchLabels:
      {{- include "kubecoda.labels" "operator" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "kubecoda.labels" "operator" | nindent 8 }}
    spec:
      serviceAccountName: kubecoda-operator
      {{- include "kubecoda.centralPlacement" .Values.operator | nindent 6 }}
      {{- include "kubecoda.pullSecrets" . | nindent 6 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: operator
        image: {{ include "kubecoda.image" . | quote }}
        imagePullPolicy: {{ .Values.image.pullPolicy }}
        command: [/usr/local/bin/coda, operator]
        args:
        - --vice-image={{ include "kubecoda.image" . }}
        - --vice-image-pull-policy={{ .Values.image.pullPolicy }}
        {{- range .Values.image.pullSecrets }}
        - --vice-image-pull-secret={{ . }}
        {{- end }}
        - --site-label={{ .Values.operator.siteLabel }}
        - --namespace=$(POD_NAMESPACE)
        env:
        {{- if or (.Values.proxy).url (.Values.proxy).secretName }}
        {{- include "kubecoda.proxy" .Values.proxy | nindent 8 }}
        {{- end }}
        - name: POD_NAMESPACE
          valueFrom:
            fieldRef:
              fieldPath: metadata.namespace
        ports:
        - name: probes
          containerPort: 8081
        - name: metrics
          containerPort: 8080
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
          periodSeconds: 5
          timeoutSeconds: 5
        resources:
          {{- toYaml .Values.operator.resources | nindent 10 }}
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
