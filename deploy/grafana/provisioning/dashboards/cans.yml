apiVersion: 1
providers:
  - name: cans
    type: file
    options: { path: /etc/grafana/dashboards }
