apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cans
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: cans }
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: cans
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: cans }
  minReplicas: 2
  maxReplicas: 8
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: { type: Utilization, averageUtilization: 60 }
