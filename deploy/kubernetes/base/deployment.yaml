# Needs two secrets, which docs/deployment.md shows how to make: cans-tls and cans-tokens.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cans
spec:
  # An old pod goes first, so that a rollout needs no spare GPU or node.
  strategy:
    rollingUpdate: { maxSurge: 0, maxUnavailable: 1 }
  template:
    metadata:
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9464" }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: cansd
          image: cans
          args:
            - --listen=0.0.0.0:50051
            - --health-listen=0.0.0.0:50052
            - --metrics-listen=0.0.0.0:9464
            - --shutdown-timeout=25s
            - --tls-cert=/etc/cans/tls/tls.crt
            - --tls-key=/etc/cans/tls/tls.key
            - --token-file=/etc/cans/tokens/tokens
          ports:
            - { name: grpc, containerPort: 50051 }
            - { name: metrics, containerPort: 9464 }
          # Kubernetes' gRPC probes cannot use TLS, so they have a port of their own.
          startupProbe: { grpc: { port: 50052 }, periodSeconds: 2, failureThreshold: 60 }
          readinessProbe: { grpc: { port: 50052 }, periodSeconds: 5, timeoutSeconds: 3 }
          livenessProbe: { grpc: { port: 50052 }, periodSeconds: 20, timeoutSeconds: 5 }
          resources: # The threads and the memory budget follow these limits.
            requests: { cpu: "8", memory: 10368Mi }
            limits: { cpu: "8", memory: 10368Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tls, mountPath: /etc/cans/tls, readOnly: true }
            - { name: tokens, mountPath: /etc/cans/tokens, readOnly: true }
      volumes:
        - { name: tls, secret: { secretName: cans-tls, defaultMode: 288 } }
        - { name: tokens, secret: { secretName: cans-tokens, defaultMode: 288 } }
