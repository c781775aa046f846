apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../base]
images:
  - { name: cans, newTag: 2.0.0-cuda }
patches:
  - target: { kind: Deployment }
    # The memory has 2 GiB more, for CUDA's libraries and pinned buffers.
    patch: |
      - { op: add, path: /spec/template/spec/containers/0/args/-, value: --backend=cuda }
      - op: replace
        path: /spec/template/spec/containers/0/resources
        value:
          requests: { cpu: "4", memory: 12416Mi }
          limits: { memory: 12416Mi, nvidia.com/gpu: 1 }
      - op: add
        path: /spec/template/spec/tolerations
        value: [{ key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }]
  - target: { kind: HorizontalPodAutoscaler }
    # CPU use says little of a GPU's load. This needs a custom metrics adapter for Prometheus.
    patch: |
      - op: replace
        path: /spec/metrics
        value:
          - type: Pods
            pods:
              metric: { name: cans_queue_depth }
              target: { type: AverageValue, averageValue: "16" }
