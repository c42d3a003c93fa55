# A solar-powered Wi-Fi node with a household behind it, whose calls avoid slow and tired relays.
addresses: [198.18.0.3, "fd18::3"]
mesh_prefixes: [198.18.0.0/16, "fd18::/32"]
interfaces:
  - name: "wlan*"
key_file: /etc/mesh-ctl/key
announce: [198.18.67.0/24, "fd18:0:67::/64"]
preemptive: { sensitivity_dbm: -90 }
battery_file: /run/battery-percent
policies:
  - name: voice
    match: { dscp: 46 }
    rule: "MIN DELAY && BATTERY-LEVEL > 30"
metrics_listen: 198.18.0.3:9469
