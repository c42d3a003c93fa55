# Leave this file out if Grafana has your Prometheus already: the dashboards let you pick any.
apiVersion: 1
datasources:
  - name: Mesh Prometheus
    uid: mesh-prometheus
    type: prometheus
    access: proxy
    url: http://localhost:9090
    jsonData:
      # The scrape interval, from which Grafana chooses the window of each rate.
      timeInterval: 15s
