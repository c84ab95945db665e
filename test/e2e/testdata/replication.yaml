# A pod on the edge that keeps writing, and one at the core that can see the result.
apiVersion: kubecoda.io/v1alpha1
kind: VolumeStorageGroup
metadata:
  name: elastic
spec:
  replicas: 1
  storage: {size: 1Gi}
---
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: records
spec:
  volumeStorageGroup: elastic
  peerFetch: false
---
apiVersion: v1
kind: Pod
metadata:
  name: recorder
spec:
  nodeSelector: {kubernetes.io/hostname: edge}
  restartPolicy: Never # Any error ends the pod for good.
  containers:
    - name: shell
      image: busybox:1.37
      command:
        - sh
        - -ec
        - |
          mkdir /data/records /plain/records
          n=0
          until [ -e /tmp/stop ]; do
            n=$((n + 1))
            head -c 20000 /dev/urandom > /plain/records/$n
            dd if=/plain/records/$n of=/data/records/$n bs=20000 conv=fsync status=none
            cmp /plain/records/$n /data/records/$n
            for dir in /plain /data; do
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
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: records}}
    - {name: plain, emptyDir: {}}
---
apiVersion: v1
kind: Pod
metadata:
  name: auditor
spec:
  nodeSelector: {kubernetes.io/hostname: core}
  containers:
    - name: shell
      image: busybox:1.37
      command: [sleep, infinity]
      volumeMounts:
        - {name: data, mountPath: /data}
  volumes:
    - name: data
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: records}}
