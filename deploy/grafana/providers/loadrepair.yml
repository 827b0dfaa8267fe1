apiVersion: 1

providers:
  - name: loadrepair
    type: file
    disableDeletion: true
    options:
      path: /etc/grafana/dashboards
