# A pod that keeps writing, and one that can see the result.
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: stream
---
apiVersion: v1
kind: Pod
metadata:
  name: sender
spec:
  nodeName: edge
  restartPolicy: Never # Any error ends the pod for good.
  containers:
    - name: shell
      image: busybox:1.37
      command:
        - sh
        - -ec
        - |
          n=0
          until [ -e /tmp/stop ]; do
            n=$((n + 1))
            for dir in /data /plain; do
              echo $n >> $dir/log
              echo $n > $dir/next
              mv $dir/next $dir/count
            done
            sleep 0.2
          done
          touch /tmp/stopped
          sleep infinity
      volumeMounts:
        - {name: data, mountPath: /data}
        - {name: plain, mountPath: /plain}
  volumes:
    - name: data
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: stream}}
    - {name: plain, emptyDir: {}}
---
apiVersion: v1
kind: Pod
metadata:
  name: receiver
spec:
  nodeName: core
  containers:
    - name: shell
      image: busybox:1.37
      volumeMounts: [{name: data, mountPath: /data}]
  volumes:
    - name: data
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: stream}}
