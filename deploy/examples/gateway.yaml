# A gateway with two outdoor radios that look like Ethernet.
addresses: [198.18.0.2, "fd18::2"]
mesh_prefixes: [198.18.0.0/16, "fd18::/32"]
interfaces:
  - { name: eth1, bitrate: 300Mbit }
  - { name: eth2, bitrate: 120Mbit }
key_file: /etc/mesh-ctl/key
gateway:
  uplink: eth0
  probe: [198.19.255.1, 198.19.255.2]
  capacity: 200Mbit
metrics_listen: 198.18.0.2:9469
