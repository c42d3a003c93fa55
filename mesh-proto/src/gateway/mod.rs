//! The gateways that a node knows, and which of them its traffic uses.

mod advert;
mod balance;
mod detour;
mod gett;
mod load;
mod table;
mod tunnel;
mod visit;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use mesh_common::NodeTag;
use mesh_common::tunnel::MAX_PEERS;
use serde::{Deserialize, Serialize};

use self::balance::Balance;
pub use self::detour::Detour;
use self::load::{Load, Meter};
pub use self::tunnel::TunnelPeer;
use crate::io::GatewayEntry;
use crate::settings::MultipathMode;
use crate::wire::{Service, Stamp};
use crate::{Bitrate, Families, Family, Node, NodeId, Time, view};

/// The most source prefixes of one gateway.
pub const MAX_SOURCE_PREFIXES: usize = 8;
/// An advertisement with less life left is not passed on. Neighbours drop it at slightly different
/// times, and would otherwise fetch it back from each other without end.
const LAST_CALL: Duration = Duration::from_secs(3);

/// A working way out of the mesh, as its gateway advertises it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Uplink {
    pub capacity: Bitrate,
    /// What it carries, both ways together. The node fills this in.
    pub load: Bitrate,
    /// It is used only while no other gateway works.
    pub standby: bool,
    pub ipv4: bool,
    pub ipv6: bool,
    /// Packets from these prefixes must leave by this gateway.
    pub source_prefixes: Vec<IpNet>,
    /// Where other gateways reach it: at most one address of each family.
    pub wired: Vec<IpAddr>,
    /// The tags of the gateways whose packets reach it there. The node fills this in.
    pub hears: Vec<u32>,
}

impl Uplink {
    pub fn serves(&self, family: Family) -> bool {
        Families([self.ipv4, self.ipv6])[family]
    }

    fn wired_address(&self, family: Family) -> Option<IpAddr> {
        self.wired.iter().copied().find(|address| Family::of(*address) == family)
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.source_prefixes.len() <= MAX_SOURCE_PREFIXES
            && self.wired.len() <= Family::ALL.len()
            && self.hears.len() <= MAX_PEERS
    }
}

impl GatewayEntry {
    fn serves(&self, family: Family) -> bool {
        Families([self.ipv4, self.ipv6])[family]
    }
}

/// A gateway's latest advertisement.
struct Known {
    stamp: Stamp,
    serial: u8,
    /// `None` once it has withdrawn.
    uplink: Option<Uplink>,
    /// When the gateway sent it, and when it lapses.
    issued: Time,
    expires: Time,
    usage: Usage,
}

/// What this node has learned by using a gateway.
#[derive(Clone, Copy, Default)]
struct Usage {
    /// When this node last told it that it is in use.
    visited: Option<Time>,
    /// When the route to it last changed.
    routed: Option<Time>,
    /// It has a share of new traffic.
    in_use: bool,
    load: Load,
    balance: Balance,
}

#[derive(Default)]
pub(crate) struct Gateways {
    /// This node is among them once it has advertised.
    known: BTreeMap<NodeId, Known>,
    /// What this node offers, and the time until its next advertisement.
    own: Option<Uplink>,
    advert_gap: Duration,
    /// The driver has said whether the uplink works. Until then a restarted gateway says nothing.
    decided: bool,
    /// This gateway's load.
    carried: Meter,
    /// When each other gateway was last heard through the tunnel.
    heard: BTreeMap<NodeTag, Time>,
    /// The last visit from a node in `packet` mode.
    sprayed_at: Option<Time>,
    /// When a neighbour was last asked for each missed advertisement.
    asked: BTreeMap<[u8; 4], Time>,
    /// What the forwarding plane holds.
    written: Option<(MultipathMode, Vec<GatewayEntry>)>,
}

impl Gateways {
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.known.keys().copied()
    }

    pub fn is_working(&self, node: NodeId) -> bool {
        self.known.get(&node).is_some_and(|known| known.uplink.is_some())
    }

    /// Whether this node is a working gateway for `family`.
    pub fn offers(&self, family: Family) -> bool {
        self.own.as_ref().is_some_and(|uplink| uplink.serves(family))
    }

    /// The stamp of `node`'s latest advertisement.
    pub fn latest(&self, node: NodeId) -> Option<Stamp> {
        self.known.get(&node).map(|known| known.stamp)
    }

    /// How long that advertisement lasts in all.
    pub fn lifetime(&self, node: NodeId) -> Duration {
        self.known.get(&node).map_or(Duration::ZERO, |known| known.expires - known.issued)
    }

    /// That advertisement, as it would be passed on now.
    pub fn service(&self, now: Time, node: NodeId) -> Option<(Stamp, Service)> {
        let known = self.known.get(&node).filter(|known| known.expires - now >= LAST_CALL)?;
        let lifetime_s = (known.expires - now).as_secs_f64().round() as u32;
        Some((
            known.stamp,
            Service { serial: known.serial, lifetime_s, uplink: known.uplink.clone() },
        ))
    }

    /// What this node offers, with its present load.
    fn offer(&self) -> Option<Uplink> {
        let hears = self.heard.keys().take(MAX_PEERS).map(|tag| tag.0).collect();
        self.own.clone().map(|own| Uplink { load: self.carried.rate(), hears, ..own })
    }

    fn entries(&self) -> &[GatewayEntry] {
        self.written.as_ref().map_or(&[], |(_, entries)| entries)
    }

    /// The gateways that could take a packet for `address`, best first.
    pub fn serving(&self, address: IpAddr) -> impl Iterator<Item = NodeTag> + '_ {
        let serving = self.entries().iter().filter(move |entry| entry.serves(Family::of(address)));
        serving.map(|entry| entry.node)
    }

    pub fn serve(&self, address: IpAddr) -> bool {
        self.serving(address).next().is_some()
    }
}

impl Node {
    /// The working gateways, without this node.
    fn other_gateways(&self) -> impl Iterator<Item = (NodeId, &Uplink)> {
        let others = self.gateways.known.iter().filter(|(node, _)| **node != self.ctx.id);
        others.filter_map(|(node, known)| Some((*node, known.uplink.as_ref()?)))
    }

    pub(crate) fn gateway_route_changed(&mut self, node: NodeId) {
        if let Some(known) = self.gateways.known.get_mut(&node) {
            (known.usage.routed, known.usage.balance) = (Some(self.ctx.now), Balance::default());
        }
        if self.gateways.is_working(node) {
            self.review_gateways();
            if self.routes.get(node).is_some_and(|known| known.is_in_use(self.ctx.now)) {
                self.visit(node, true);
            }
        }
    }

    /// The gateways that there is a route to, best first. The driver fills in what the kernel counts.
    pub fn gateways(&self) -> Vec<view::Gateway> {
        let entries = self.gateways.entries();
        let total: f64 = entries.iter().map(|entry| f64::from(entry.weight)).sum();
        let show = |entry: &GatewayEntry| {
            let node = *self.routes.by_tag.get(&entry.node)?;
            let (path, known) = (self.routes.active(node)?, self.gateways.known.get(&node)?);
            let uplink = known.uplink.as_ref()?;
            let carriers =
                (0..).zip(entries).filter(|(place, _)| entry.spray_via >> place & 1 != 0);
            Some(view::Gateway {
                address: node,
                path: path.nodes().collect(),
                ett_us: path.ett().micros(),
                weight: f64::from(entry.weight) / total.max(1.0),
                tx_bytes: 0,
                capacity_mbit: uplink.capacity.bits_per_second() / 1e6,
                load_mbit: uplink.load.bits_per_second() / 1e6,
                standby: uplink.standby,
                ipv4: uplink.ipv4,
                ipv6: uplink.ipv6,
                rx_bytes: 0,
                others_load_mbit: known.usage.load.others().bits_per_second() / 1e6,
                source_prefixes: uplink.source_prefixes.clone(),
                wired_addresses: uplink.wired.clone(),
                spray_via: carriers
                    .filter_map(|(_, it)| self.routes.by_tag.get(&it.node))
                    .copied()
                    .collect(),
            })
        };
        entries.iter().filter_map(show).collect()
    }
}
