apiVersion: 1
providers:
  - name: mesh-ctl
    folder: Mesh
    type: file
    options:
      path: /usr/share/mesh-ctl/grafana/dashboards
