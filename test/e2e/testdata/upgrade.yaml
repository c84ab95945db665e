# A pod that works in a subPath and keeps its files open, and one that can see the result.
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: journal
---
apiVersion: v1
kind: Pod
metadata:
  name: worker
spec:
  nodeName: kiosk
  restartPolicy: Never # Any error ends the pod for good.
  containers:
    - name: shell
      image: busybox:1.37
      workingDir: /data
      command:
        - sh
        - -ec
        - |
          exec 3>> log 4> unlinked 5< unlinked
          rm unlinked
          until [ -e /tmp/stop ]; do
            read now idle < /proc/uptime
            echo $now >&3
            echo $now >&4
            read again <&5
            [ $again = $now ]
            mkdir step; mv step moved; rmdir moved
            echo $now >> /tmp/log
            sleep 0.2
          done
          cmp log /tmp/log
          exec 3>&-
          touch /tmp/stopped
          sleep infinity
      volumeMounts: [{name: data, mountPath: /data, subPath: part}]
  volumes:
    - name: data
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: journal}}
---
apiVersion: v1
kind: Pod
metadata:
  name: inspector
spec:
  nodeName: core
  containers:
    - name: shell
      image: busybox:1.37
      volumeMounts: [{name: data, mountPath: /data}]
  volumes:
    - name: data
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: journal}}
