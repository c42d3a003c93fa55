groups:
  - name: mesh
    rules:
      - alert: MeshNodeDown
        expr: up{job="mesh"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer: the node or its daemon is down, or no route leads there."

      - alert: MeshNodeHasProblems
        expr: mesh_problems > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Run `mesh-ctl status` on {{ $labels.node }}."

      - alert: MeshDaemonRestarting
        expr: resets(mesh_uptime_seconds[15m]) > 2
        labels: { severity: warning }
        annotations:
          summary: "The daemon on {{ $labels.node }} keeps restarting; read its log."

      - alert: MeshUplinkDown
        expr: mesh_uplink_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The uplink of {{ $labels.node }} does not answer its probes."

      - alert: MeshNoWayOut
        expr: mesh_gateways == 0 and max_over_time(mesh_gateways[1d]) > 0 unless mesh_uplink_up == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} has lost its last gateway."

      - alert: MeshGatewayFull
        expr: max by (gateway) (mesh_gateway_load_bytes_per_second / mesh_gateway_capacity_bytes_per_second) > 0.9
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The gateway {{ $labels.gateway }} is at over 90% of its capacity."

      - alert: MeshLinkFlapping
        expr: increase(mesh_link_breaks_total[15m]) > 4
        labels: { severity: warning }
        annotations:
          summary: "The link from {{ $labels.node }} to {{ $labels.neighbor }} on {{ $labels.interface }} keeps breaking."

      - alert: MeshLinkWeak
        expr: mesh_link_signal_dbm < on (node) group_left max by (node) (mesh_signal_threshold_dbm)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The signal of the link from {{ $labels.node }} to {{ $labels.neighbor }} on {{ $labels.interface }} is below its threshold."

      - alert: MeshKeyMismatch
        expr: rate(mesh_control_drops_total{reason="bad_key"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} hears a node with another key."

      - alert: MeshDropping
        expr: rate(mesh_drops_total{reason!~"not_unicast|not_for_us"}[5m]) > 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} drops over 10 packets a second as {{ $labels.reason }}."

      - alert: MeshPolicyUnmet
        expr: mesh_policy_unfit_destinations > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "No route fits the policy {{ $labels.policy }} on {{ $labels.node }}."

      - alert: MeshMapNearlyFull
        expr: mesh_map_entries / mesh_map_capacity > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.map }} map of {{ $labels.node }} is over 90% full."
