//! The world beyond the gateways: a provider's router, and a server behind it.

use std::sync::atomic::{AtomicU8, Ordering};

use crate::host::Subnet;
use crate::{Host, Netns, Node, json};

/// Neither the router nor the server has a route into the mesh.
pub struct Outside {
    /// The next hop of every uplink.
    pub router: Netns,
    /// At 198.19.255.2 and fd19:255::2.
    pub server: Host,
    uplinks: AtomicU8,
}

/// A gateway's `wan0`. The n-th has the addresses 198.19.n.2 and fd19:n::2.
pub struct Uplink {
    /// The gateway, under the addresses that the outside sees.
    pub public: Host,
    /// The router's end.
    pub port: String,
    router: Netns,
}

impl Outside {
    pub(crate) fn new(router: Netns, server: &Netns) -> Self {
        router.enable_forwarding();
        router.nft(
            "table inet lab {
                set dead { type ifname; }
                chain forward {
                    type filter hook forward priority 0;
                    iifname @dead drop
                    oifname @dead drop
                }
            }",
        );
        let server = subnet(u8::MAX).connect((&router, "server"), (server, "eth0"), "the server");
        Self { router, server, uplinks: AtomicU8::new(1) }
    }

    /// Gives `node` an uplink with default routes, and configures it as a gateway.
    pub fn uplink(&self, node: &Node) -> Uplink {
        let number = self.uplinks.fetch_add(1, Ordering::Relaxed);
        let port = format!("uplink{number}");
        let public = subnet(number).connect((&self.router, &port), (node, "wan0"), &node.name);
        let probe = [self.server.address, self.server.ipv6];
        node.configure("gateway", json!({"uplink": "wan0", "probe": probe, "capacity": "100Mbit"}));
        Uplink { public, port, router: self.router.clone() }
    }
}

impl Uplink {
    /// Kills the uplink beyond its next hop, which still answers.
    pub fn cut(&self) {
        self.router.nft(&format!("add element inet lab dead {{ {} }}", self.port));
    }

    /// Undoes [`Uplink::cut`].
    pub fn heal(&self) {
        self.router.nft(&format!("delete element inet lab dead {{ {} }}", self.port));
    }
}

fn subnet(number: u8) -> Subnet {
    Subnet { ipv4: format!("198.19.{number}"), ipv6: format!("fd19:{number}") }
}
