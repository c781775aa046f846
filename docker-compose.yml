# docker compose up                      cansd, Prometheus and Grafana
# docker compose --profile load up       and five minutes of load
# docker compose --profile gpu up        and a second cansd on a GPU, at port 50052
#
# There is no TLS and no login, so every port is published on loopback only.
name: cans

x-cansd: &cansd
  command: ["--insecure", "--memory-budget=4GiB"]
  mem_limit: 5248m # 1.25 × the budget + 128 MiB
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 30s
  restart: unless-stopped

services:
  cansd:
    <<: *cansd
    build: .
    ports: ["127.0.0.1:50051:50051", "127.0.0.1:9464:9464"]

  cansd-gpu:
    <<: *cansd
    profiles: [gpu]
    build:
      context: .
      args:
        BUILD_BASE: nvidia/cuda:13.0.2-devel-ubuntu24.04
        BASE: nvidia/cuda:13.0.2-base-ubuntu24.04
    command: ["--insecure", "--memory-budget=4GiB", "--backend=cuda"]
    mem_limit: 7296m # And 2 GiB for CUDA's libraries and pinned buffers.
    ports: ["127.0.0.1:50052:50051"]
    networks:
      default:
        aliases: [cansd] # Prometheus scrapes every address of this name.
    deploy:
      resources:
        reservations:
          devices:
            - { driver: nvidia, count: 1, capabilities: [gpu] }

  load:
    profiles: [load]
    build: .
    entrypoint: ["cans"]
    command: ["bench", "--server=cansd:50051", "--workload=gpt2-small", "--concurrency=4", "--duration=5m"]
    healthcheck: { disable: true }
    depends_on:
      cansd: { condition: service_healthy }

  prometheus:
    image: prom/prometheus:v2.53.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/cans.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    restart: unless-stopped
