# For `promtool test rules`. A sample is a minute. Each case is quiet at 20m, and fires by 40m.
rule_files:
  - mesh-alerts.yml

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="mesh",instance="198.18.0.1:9469"}', values: 1x9 0 1x9 0x19 }
      - { series: 'up{job="other",instance="198.18.0.9:9100"}', values: 0x40 }
    alert_rule_test:
      - { alertname: MeshNodeDown, eval_time: 20m }
      - alertname: MeshNodeDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: critical, job: "mesh", instance: "198.18.0.1:9469" }
            exp_annotations:
              summary: "198.18.0.1:9469 does not answer: the node or its daemon is down, or no route leads there."

  - interval: 1m
    input_series:
      - { series: 'mesh_problems{node="198.18.0.1"}', values: 0x14 1x5 0 2x18 }
    alert_rule_test:
      - { alertname: MeshNodeHasProblems, eval_time: 20m }
      - alertname: MeshNodeHasProblems
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, node: "198.18.0.1" }
            exp_annotations:
              summary: "Run `mesh-ctl status` on 198.18.0.1."

  - interval: 1m
    input_series:
      - { series: 'mesh_uptime_seconds{node="198.18.0.1"}', values: 900+60x9 0+60x20 9 8 7 6 5 4 3 2 1 0 }
    alert_rule_test:
      - { alertname: MeshDaemonRestarting, eval_time: 20m }
      - alertname: MeshDaemonRestarting
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, node: "198.18.0.1" }
            exp_annotations:
              summary: "The daemon on 198.18.0.1 keeps restarting; read its log."

  - interval: 1m
    input_series:
      - { series: 'mesh_uplink_up{node="198.18.0.1"}', values: 1x20 0x19 }
    alert_rule_test:
      - { alertname: MeshUplinkDown, eval_time: 20m }
      - alertname: MeshUplinkDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, node: "198.18.0.1" }
            exp_annotations:
              summary: "The uplink of 198.18.0.1 does not answer its probes."

  - interval: 1m
    input_series:
      - { series: 'mesh_gateways{node="198.18.0.1"}', values: 1x20 0x19 }
      - { series: 'mesh_gateways{node="198.18.0.2"}', values: 1x20 0x19 }
      - { series: 'mesh_uplink_up{node="198.18.0.2"}', values: 1x40 }
      - { series: 'mesh_gateways{node="198.18.0.3"}', values: 0x40 }
    alert_rule_test:
      - { alertname: MeshNoWayOut, eval_time: 20m }
      - alertname: MeshNoWayOut
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: critical, node: "198.18.0.1" }
            exp_annotations:
              summary: "198.18.0.1 has lost its last gateway."

  - interval: 1m
    input_series:
      - { series: 'mesh_gateway_load_bytes_per_second{node="198.18.0.1",gateway="198.18.0.2"}', values: 85x20 95x19 }
      - { series: 'mesh_gateway_capacity_bytes_per_second{node="198.18.0.1",gateway="198.18.0.2"}', values: 100x40 }
    alert_rule_test:
      - { alertname: MeshGatewayFull, eval_time: 20m }
      - alertname: MeshGatewayFull
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, gateway: "198.18.0.2" }
            exp_annotations:
              summary: "The gateway 198.18.0.2 is at over 90% of its capacity."

  - interval: 1m
    input_series:
      - { series: 'mesh_link_breaks_total{node="198.18.0.1",interface="wlan0",neighbor="198.18.0.2"}', values: 0x9 1x10 2+1x19 }
    alert_rule_test:
      - { alertname: MeshLinkFlapping, eval_time: 20m }
      - alertname: MeshLinkFlapping
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, node: "198.18.0.1", interface: "wlan0", neighbor: "198.18.0.2" }
            exp_annotations:
              summary: "The link from 198.18.0.1 to 198.18.0.2 on wlan0 keeps breaking."

  - interval: 1m
    input_series:
      - { series: 'mesh_link_signal_dbm{node="198.18.0.1",interface="wlan0",neighbor="198.18.0.2"}', values: -80x20 -85x19 }
      - { series: 'mesh_signal_threshold_dbm{node="198.18.0.1"}', values: -82x40 }
    alert_rule_test:
      - { alertname: MeshLinkWeak, eval_time: 20m }
      - alertname: MeshLinkWeak
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, node: "198.18.0.1", interface: "wlan0", neighbor: "198.18.0.2" }
            exp_annotations:
              summary: "The signal of the link from 198.18.0.1 to 198.18.0.2 on wlan0 is below its threshold."

  - interval: 1m
    input_series:
      - { series: 'mesh_control_drops_total{node="198.18.0.1",reason="bad_key"}', values: 5x20 65+60x19 }
    alert_rule_test:
      - { alertname: MeshKeyMismatch, eval_time: 20m }
      - alertname: MeshKeyMismatch
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, node: "198.18.0.1", reason: "bad_key" }
            exp_annotations:
              summary: "198.18.0.1 hears a node with another key."

  - interval: 1m
    input_series:
      - { series: 'mesh_drops_total{node="198.18.0.1",reason="no_route"}', values: 0+60x20 7200+6000x19 }
      - { series: 'mesh_drops_total{node="198.18.0.1",reason="not_unicast"}', values: 0+6000x40 }
    alert_rule_test:
      - { alertname: MeshDropping, eval_time: 20m }
      - alertname: MeshDropping
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, node: "198.18.0.1", reason: "no_route" }
            exp_annotations:
              summary: "198.18.0.1 drops over 10 packets a second as no_route."

  - interval: 1m
    input_series:
      - { series: 'mesh_policy_unfit_destinations{node="198.18.0.1",policy="voice"}', values: 0x20 1x19 }
    alert_rule_test:
      - { alertname: MeshPolicyUnmet, eval_time: 20m }
      - alertname: MeshPolicyUnmet
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, node: "198.18.0.1", policy: "voice" }
            exp_annotations:
              summary: "No route fits the policy voice on 198.18.0.1."

  - interval: 1m
    input_series:
      - { series: 'mesh_map_entries{node="198.18.0.1",map="flows"}', values: 85x20 95x19 }
      - { series: 'mesh_map_capacity{node="198.18.0.1",map="flows"}', values: 100x40 }
    alert_rule_test:
      - { alertname: MeshMapNearlyFull, eval_time: 20m }
      - alertname: MeshMapNearlyFull
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, node: "198.18.0.1", map: "flows" }
            exp_annotations:
              summary: "The flows map of 198.18.0.1 is over 90% full."
