# A node on the border to another network. bird.conf and babeld.conf are for the router beside it.
addresses: [198.18.0.1, "fd18::1"]
# On every node, these must also cover the other network.
mesh_prefixes: [198.18.0.0/16, "fd18::/32"]
interfaces: ["wlan*"]
key_file: /etc/mesh-ctl/key

# The other router writes table 100, and reads table 101.
import: { table: 100, allow: [198.18.128.0/17, "fd18:0:8000::/33"] }
export: { table: 101 }
