# An agent with the cache as a native sidecar (Kubernetes 1.29 or later), which starts before the
# agent and stops after it. Set both images and the upstream, and create the secret:
#   kubectl create secret generic cstp --from-literal=token=... --from-literal=admin-token=...
apiVersion: apps/v1
kind: Deployment
metadata:
  name: agent
spec:
  # With more, set CSTP_QUERY_CACHE_REDIS_URL, or one pod's write stays hidden from the others
  # until the TTL.
  replicas: 1
  selector:
    matchLabels:
      app: agent
  template:
    metadata:
      labels:
        app: agent
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8101"
    spec:
      terminationGracePeriodSeconds: 60
      initContainers:
        - name: cstp-cache
          image: cstp-cache:0.2.0
          restartPolicy: Always
          env:
            - name: CSTP_QUERY_CACHE_UPSTREAM
              value: http://cstp-server:8100
            # The kubelet's probes and Prometheus come to the pod's address, not to loopback.
            - name: CSTP_QUERY_CACHE_LISTEN
              value: 0.0.0.0:8101
            - name: CSTP_QUERY_CACHE_LOG_FORMAT
              value: json
            - name: CSTP_QUERY_CACHE_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: { name: cstp, key: admin-token }
          ports:
            - { name: cstp-cache, containerPort: 8101 }
          startupProbe:
            httpGet: { path: /readyz, port: 8101 }
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /livez, port: 8101 }
          resources:
            requests: { cpu: 20m, memory: 32Mi }
            # 512Mi with semantic matching.
            limits: { memory: 256Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
      containers:
        - name: agent
          image: your-agent
          env:
            - name: CSTP_URL
              value: http://127.0.0.1:8101
            - name: CSTP_TOKEN
              valueFrom:
                secretKeyRef: { name: cstp, key: token }
