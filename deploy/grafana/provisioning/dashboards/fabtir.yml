apiVersion: 1
providers:
  - name: fabtir
    folder: fabtir
    type: file
    options:
      path: /etc/grafana/dashboards
