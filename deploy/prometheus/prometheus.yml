# A whole config for Prometheus. To extend one that you have, take the rule file and the job.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - mesh-alerts.yml

scrape_configs:
  # The alert MeshNodeDown goes by this name.
  - job_name: mesh
    static_configs:
      # Each node's metrics_listen.
      - targets: ["198.18.0.1:9469", "198.18.0.2:9469"]
