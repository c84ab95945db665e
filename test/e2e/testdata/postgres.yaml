# PostgreSQL on a ReadWriteOnce claim. No image can be pulled, so its programs are the host's.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: postgres
spec: {storageClassName: kubecoda, accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: postgres
spec:
  selector:
    matchLabels: {app: postgres}
  template:
    metadata:
      labels: {app: postgres}
    spec:
      nodeSelector: {role: database}
      tolerations:
        - {key: database, operator: Exists}
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute}
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute}
      securityContext: {runAsUser: 65534, runAsGroup: 65534, fsGroup: 65534}
      containers:
        - name: postgres
          image: busybox:1.37
          env:
            - {name: PGDATA, value: /data/pg}
            - {name: PGHOST, value: /tmp}
            - {name: PGDATABASE, value: postgres}
          command:
            - sh
            - -ec
            - |
              PATH=$PATH:$(ls -d /usr/lib/postgresql/*/bin | tail -1)
              [ -e $PGDATA/PG_VERSION ] || initdb --locale=C --data-checksums --wal-segsize=1 --no-sync
              exec postgres -k $PGHOST -c listen_addresses= -c shared_buffers=16MB
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: usr, mountPath: /usr, readOnly: true}
            - {name: usr, mountPath: /lib, subPath: lib, readOnly: true}
            - {name: lib64, mountPath: /lib64, readOnly: true}
            - {name: passwd, mountPath: /etc/passwd, readOnly: true}
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: postgres}}
        - {name: usr, hostPath: {path: /usr}}
        - {name: lib64, hostPath: {path: /usr/lib64}}
        - {name: passwd, hostPath: {path: /etc/passwd}}
