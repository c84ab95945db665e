# On each node, a pod that keeps its files open and writes without pause.
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: diaries
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: writer
spec:
  selector:
    matchLabels: {app: writer}
  template:
    metadata:
      labels: {app: writer}
    spec:
      terminationGracePeriodSeconds: 1
      containers:
        - name: writer
          image: busybox:1.37
          env: [{name: NODE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}]
          command:
            - sh
            - -ec
            - |
              # After any error this fails, and so the container never runs again.
              mkdir /data/$NODE
              cd /data/$NODE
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
          volumeMounts: [{name: data, mountPath: /data}]
      volumes:
        - name: data
          csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: diaries}}
