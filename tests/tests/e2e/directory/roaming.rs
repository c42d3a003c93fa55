//! A client whose host routes move from one node's table to another's.

use mesh_lab::{Host, IMPORT_TABLE, Lab, Node};

const CLIENT: [&str; 2] = ["198.18.80.7", "fd18:0:80::7"];

/// A node's cable to the client. Its networks are outside the mesh.
struct Access<'a> {
    node: &'a Node,
    client: &'a Host,
    number: usize,
}

impl<'a> Access<'a> {
    fn new(node: &'a Node, client: &'a Host, number: usize) -> Self {
        node.configure("import.table", IMPORT_TABLE);
        let port = format!("to-{}", node.name);
        node.veth("access", client, &port, 1500);
        let access = Self { node, client, number };
        for (netns, interface, end) in [(&***node, "access", 1), (&**client, &*port, 2)] {
            for (address, length) in access.ends(end).iter().zip([24, 64]) {
                netns.ip(&format!("address add {address}/{length} dev {interface} nodad"));
            }
        }
        access
    }

    fn ends(&self, end: u8) -> [String; 2] {
        [format!("198.19.{}.{end}", self.number), format!("fd19:{}::{end}", self.number)]
    }

    /// Does what a DHCP hook would.
    fn hook(&self, verb: &str) {
        let sources = [self.node.address, self.node.ipv6];
        for ((to, via), source) in CLIENT.iter().zip(self.ends(2)).zip(sources) {
            self.node.ip(&format!("route {verb} {to} via {via} src {source} table {IMPORT_TABLE}"));
        }
    }

    fn arrive(&self) {
        for (via, source) in self.ends(1).iter().zip(CLIENT) {
            self.client.ip(&format!("route replace default via {via} src {source}"));
        }
        self.hook("add");
    }
}

#[test]
fn open_connections_follow_a_client_from_node_to_node() {
    let lab = Lab::new();
    let [a, s, r, b] = lab.nodes(["a", "s", "r", "b"]);
    lab.chain([&a, &s, &r, &b]);
    // Its home network, which the host routes must beat at a too.
    super::announced_lan(&lab, &a, ["198.18.80.0/24", "fd18:0:80::/64"]);
    let client = Host::new(lab.netns(), "client", CLIENT[0], CLIENT[1]);
    CLIENT
        .iter()
        .for_each(|address| drop(client.ip(&format!("address add {address} dev lo nodad"))));
    let [near, far] = [Access::new(&r, &client, 101), Access::new(&b, &client, 102)];
    lab.start();
    near.arrive();

    let ends = [client.clone(), client.v6()];
    let open = |from: &Node| ends.each_ref().map(|to| (from.wait_reaches(to), from.connect(to)).1);
    let connections = [open(&s), open(&a), open(&r)];
    let all_follow = |to: &Access| {
        s.wait_for_owners("198.18.80.7/32", &[&to.node.name]);
        let before = to.node.counters("access").tx_bytes;
        for connection in connections.iter().flatten() {
            connection.upload(20_000);
            connection.download(20_000);
        }
        assert!(to.node.counters("access").tx_bytes > before + 6 * 20_000);
    };
    all_follow(&near);

    near.hook("delete");
    far.arrive();
    all_follow(&far);

    near.arrive();
    far.hook("delete");
    all_follow(&near);

    // The kernel drops IPv4's routes through this interface without a word.
    far.arrive();
    r.ip("link set access down");
    all_follow(&far);
}
