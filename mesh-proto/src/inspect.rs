//! Shows a node's links, routes and picture of the mesh.

use std::collections::BTreeMap;

use ipnet::IpNet;
use mesh_common::header::header_len;

use crate::link::Link;
use crate::path::{Hop, Path};
use crate::{Ett, Mac, Node, NodeId, PortId, view};

impl Node {
    /// Where the links to `neighbor` are.
    pub fn links_to(&self, neighbor: NodeId) -> Vec<(PortId, Mac)> {
        self.locate(|link| link.neighbor == neighbor)
    }

    /// The addresses of the neighbours on a port.
    pub fn links_on(&self, port: PortId) -> Vec<Mac> {
        self.links.iter().filter(|link| link.port == port).map(|link| link.mac).collect()
    }

    /// Where the links that carry traffic are. Their radios are worth reading often.
    pub fn active_links(&self) -> Vec<(PortId, Mac)> {
        self.locate(Link::is_active)
    }

    fn locate(&self, wanted: impl Fn(&Link) -> bool) -> Vec<(PortId, Mac)> {
        self.links.iter().filter(|link| wanted(link)).map(|link| (link.port, link.mac)).collect()
    }

    pub fn neighbors(&self) -> Vec<view::Neighbor> {
        let mut all: Vec<_> = self.links.iter().filter_map(|link| self.show_link(link)).collect();
        all.sort_by(|a, b| (a.address, &a.interface).cmp(&(b.address, &b.interface)));
        all
    }

    fn show_link(&self, link: &Link) -> Option<view::Neighbor> {
        let port = &self.ports.get(&link.port)?.port;
        let (counters, bitrate) = (link.traffic.counters, link.bitrate(&self.ctx, port));
        Some(view::Neighbor {
            address: link.neighbor,
            interface: port.name.clone(),
            mac: link.mac.to_string(),
            label: link.label.0,
            state: link.state,
            active: link.is_active(),
            etx: link.etx(),
            ett_us: link.etx().map(|etx| Ett::of_link(etx, bitrate).micros()),
            bitrate_mbit: bitrate.bits_per_second() / 1e6,
            signal_dbm: link.signal.latest(),
            congestion: link.congestion(&self.ctx),
            delay_ms: link.echoes.delay().map(|delay| delay.as_secs_f64() * 1000.0),
            mtu: link.usable_mtu(port),
            claimed_mtu: link.claimed_mtu(port),
            tx_packets: counters.tx_packets,
            tx_bytes: counters.tx_bytes,
            rx_packets: counters.rx_packets,
            rx_bytes: counters.rx_bytes,
            tx_failures: link.traffic.failures().saturating_add(counters.redirect_failures),
            echoes: link.echoes.sent,
            failure_streak: link.failures.run(),
            failure_threshold: link.failure_threshold(&self.ctx),
            breaks: link.hold.breaks,
        })
    }

    /// The route in force to `node`.
    pub fn route_to(&self, node: NodeId) -> Option<&Path> {
        self.routes.active(node)
    }

    /// The route in force to each known prefix, each followed by its backup.
    pub fn routes(&self) -> Vec<view::Route> {
        let mut rows = Vec::new();
        for destination in self.routes.destinations.values() {
            let shown = [destination.active().map(|_| 0), destination.backup(self.scale())];
            for (prefix, index) in destination
                .prefixes
                .iter()
                .flat_map(|p| shown.into_iter().flatten().map(move |i| (p, i)))
            {
                let row = self.show_route(prefix, &destination.candidates[index].path);
                let active = index == 0;
                rows.push(view::Route {
                    active,
                    in_use: active && destination.is_in_use(self.ctx.now),
                    ..row
                });
            }
        }
        rows.extend(self.policy_routes());
        rows
    }

    pub(crate) fn show_route(&self, prefix: &IpNet, path: &Path) -> view::Route {
        let host = prefix.prefix_len() == prefix.max_prefix_len();
        let link = path.labels().next().and_then(|label| self.links.get(label));
        let port = link.and_then(|link| self.ports.get(&link.port));
        view::Route {
            destination: if host { prefix.addr().to_string() } else { prefix.to_string() },
            path: path.nodes().collect(),
            interface: port.map(|state| state.port.name.clone()).unwrap_or_default(),
            active: true,
            in_use: false,
            ett_us: path.ett().micros(),
            mtu: path.link_mtu().saturating_sub(header_len(path.hops.len()) as u16),
            policy: None,
        }
    }

    /// Every link of this node and of the routes it knows, once, with its freshest metrics.
    pub fn topology(&self) -> Vec<view::Edge> {
        let mut known: Vec<_> =
            self.routes.destinations.values().flat_map(|known| &known.candidates).collect();
        known.sort_by_key(|candidate| candidate.heard);
        let remote = known
            .iter()
            .flat_map(|candidate| candidate.path.nodes().zip(candidate.path.hops.iter().copied()));
        let own = self.links.iter().filter_map(|link| Some((self.ctx.id, link.hop?)));
        let by_name = |(near, hop): (NodeId, Hop)| {
            let edge = view::Edge {
                source: near.min(hop.node),
                target: near.max(hop.node),
                etx: f64::from(hop.etx) / 100.0,
                ett_us: hop.ett.micros(),
                signal_dbm: hop.signal.get(),
            };
            ((near, hop.label).min((hop.node, hop.back)), edge)
        };
        remote.chain(own).map(by_name).collect::<BTreeMap<_, _>>().into_values().collect()
    }
}
