# A web server with a persistent volume, behind a Service, and a client on each node.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: web
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: web
spec:
  clusterIP: 10.96.0.80
  selector: {app: web}
  ports:
    - {port: 80, targetPort: 8080}
---
apiVersion: v1
kind: Pod
metadata:
  name: web
  labels: {app: web}
spec:
  securityContext: {runAsUser: 1000, fsGroup: 1000}
  containers:
    - name: web
      image: busybox:1.37
      command: [sh, -ec, "echo hello | tee /www/index.html; httpd -f -p 8080 -h /www"]
      volumeMounts:
        - {name: www, mountPath: /www}
  volumes:
    - name: www
      persistentVolumeClaim: {claimName: web}
---
apiVersion: v1
kind: Pod
metadata:
  name: core
spec:
  nodeSelector: {kubernetes.io/hostname: core}
  containers:
    - {name: shell, image: "busybox:1.37"}
---
apiVersion: v1
kind: Pod
metadata:
  name: edge
spec:
  nodeSelector: {kubernetes.io/hostname: edge}
  containers:
    - {name: shell, image: "busybox:1.37"}
