# The forefetch service on every node. docs/kubernetes.md explains each privilege.
apiVersion: v1
kind: Namespace
metadata:
  name: forefetch
  labels:
    # The other levels allow neither hostPID nor hostPath.
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: forefetch
  namespace: forefetch
data:
  config.toml: |
    metrics = "/metrics/metrics.txt"
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: forefetch
  namespace: forefetch
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: forefetch
  template:
    metadata:
      labels:
        app.kubernetes.io/name: forefetch
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8080"
        prometheus.io/path: /metrics.txt
    spec:
      # A container's files are reached through /proc/PID/root.
      hostPID: true
      automountServiceAccountToken: false
      enableServiceLinks: false
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      securityContext:
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: service
          image: localhost/forefetch:0.1.0
          command: [/usr/bin/forefetch, run]
          # No memory limit: prefetched pages are charged to this container.
          resources:
            requests:
              cpu: 50m
              memory: 128Mi
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [BPF, PERFMON, DAC_READ_SEARCH, FOWNER, SETUID, SETGID, SYS_PTRACE]
          volumeMounts:
            - {name: state, mountPath: /var/lib/forefetch}
            - {name: layers, mountPath: /var/lib/containerd, readOnly: true}
            - {name: config, mountPath: /etc/forefetch, readOnly: true}
            - {name: socket, mountPath: /run/forefetch}
            - {name: metrics, mountPath: /metrics}
        - name: metrics
          image: localhost/forefetch:0.1.0
          command: [/bin/busybox, httpd, -f, -p, "8080", -h, /metrics]
          ports:
            - {name: metrics, containerPort: 8080}
          resources:
            requests:
              cpu: 1m
              memory: 4Mi
            limits:
              memory: 32Mi
          securityContext:
            runAsUser: 65534
            runAsGroup: 65534
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: metrics, mountPath: /metrics, readOnly: true}
      volumes:
        - name: state
          hostPath: {path: /var/lib/forefetch, type: DirectoryOrCreate}
        # Tells which disk lies below a container. It must have the same path as on the node.
        - name: layers
          hostPath: {path: /var/lib/containerd, type: Directory}
        - name: config
          configMap: {name: forefetch}
        - name: socket
          emptyDir: {medium: Memory}
        - name: metrics
          emptyDir: {medium: Memory}
