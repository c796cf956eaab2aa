apiVersion: 1
providers:
  - name: sidekey
    type: file
    options:
      path: /etc/grafana/dashboards
