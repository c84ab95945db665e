apiVersion: batch/v1
kind: Job
metadata:
  name: trainer
  namespace: shops
spec:
  template:
    spec:
      restartPolicy: OnFailure
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
            - matchExpressions:
              - {key: example.com/kind, operator: DoesNotExist}
      tolerations:
      - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute}
      - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute}
      containers:
      - name: trainer
        image: busybox:1.37
        workingDir: /models
        command:
        - sh
        - -ec
        - |
          release=releases/$(date +%Y%m%d-%H%M%S)
          mkdir -p $release
          for name in prices.onnx stock.onnx training.checkpoint; do
            head -c 4000000 /dev/urandom > $release/$name
          done
          (cd $release && sha256sum *.onnx > SHA256SUMS)
          ln -sfn $release next
          mv -T next current
        volumeMounts:
        - {name: models, mountPath: /models}
      volumes:
      - name: models
        csi:
          driver: csi.kubecoda.io
          volumeAttributes: {volume: models}
