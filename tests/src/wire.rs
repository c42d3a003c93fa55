//! A direct cable between two nodes.

use crate::{LINK_MTU, Node};

/// A veth pair with nothing in between. Its ends are named `wire0`, `wire1` and so on.
pub struct Wire {
    ends: [(Node, String); 2],
}

impl Wire {
    pub(crate) fn new(a: &Node, b: &Node) -> Self {
        let ends = [a, b].map(|node| (node.clone(), node.add_interface("wire")));
        a.veth(&ends[0].1, b, &ends[1].1, LINK_MTU);
        for (node, interface) in &ends {
            node.run(&format!("ethtool -K {interface} tso off"));
            node.add_link();
        }
        Self { ends }
    }

    /// The name of its end at `node`.
    pub fn interface(&self, node: &Node) -> &str {
        let end = self.ends.iter().find(|(end, _)| end.name == node.name);
        &end.expect("the node is on this wire").1
    }

    /// Sets the MTU of both ends.
    pub fn mtu(&self, bytes: u32) -> &Self {
        for (node, interface) in &self.ends {
            node.ip(&format!("link set {interface} mtu {bytes}"));
        }
        self
    }

    /// Takes the first node's carrier away or gives it back, by setting the second's end down or up.
    pub fn carrier(&self, on: bool) {
        let (node, interface) = &self.ends[1];
        node.ip(&format!("link set {interface} {}", if on { "up" } else { "down" }));
    }
}
