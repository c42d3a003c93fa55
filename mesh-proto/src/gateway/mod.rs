//! The gateways that a node knows, and which of them its traffic uses.
//!
//! It works on the [`Mesh`], and lets go of the packets whose searches wait for a gateway.

mod absence;
mod advert;
mod balance;
mod detour;
mod gett;
mod load;
mod replies;
mod table;
mod tunnel;
mod visit;

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_common::NodeTag;
use mesh_common::tunnel::MAX_PEERS;

use self::absence::Absence;
use self::balance::Balance;
pub use self::detour::Detour;
use self::load::{Load, Meter};
pub use self::replies::ReplyShares;
use self::replies::{Shares, User};
pub use self::tunnel::TunnelPeer;
use crate::discovery::Discovery;
use crate::io::GatewayEntry;
use crate::mesh::Mesh;
use crate::settings::MultipathMode;
use crate::wire::{ItemKind, Items, Service, Stamp, Uplink};
use crate::{Bitrate, Family, NodeId, Time, view};

/// An advertisement with less life left is not passed on. Neighbours drop it at slightly different
/// times, and would otherwise fetch it back from each other without end.
const LAST_CALL: Duration = Duration::from_secs(3);

/// A gateway's latest advertisement.
struct Known {
    stamp: Stamp,
    serial: u8,
    items: Items,
    /// `None` once it has withdrawn.
    uplink: Option<Uplink>,
    /// When the gateway sent it, and when it lapses.
    issued: Time,
    expires: Time,
    usage: Usage,
}

/// What this node has learned by using a gateway.
#[derive(Clone, Default)]
struct Usage {
    /// When this node last told it that it is in use.
    visited: Option<Time>,
    /// When the route to it last changed.
    routed: Option<Time>,
    /// It has a share of new traffic.
    in_use: bool,
    load: Load,
    balance: Balance,
    /// It can spread and carry replies, and how it was last asked to.
    sprays_replies: bool,
    told: Shares,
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
    /// What its mesh links carry, if the driver says.
    meshed: Option<Meter>,
    users: BTreeMap<NodeId, User>,
    absence: Absence,
    /// When each other gateway was last heard through the tunnel.
    heard: BTreeMap<NodeTag, Time>,
    /// The last visit from a node in `packet` mode.
    sprayed_at: Option<Time>,
    /// When a neighbour was last asked for each missed advertisement.
    asked: BTreeMap<[u8; 4], Time>,
    /// What the forwarding plane holds.
    written: Option<(MultipathMode, Vec<GatewayEntry>)>,
    /// An earlier daemon's gateways. Those not heard from yet keep their flows.
    leftovers: Vec<GatewayEntry>,
}

impl Gateways {
    pub fn set_leftovers(&mut self, leftovers: Vec<GatewayEntry>) {
        self.leftovers = leftovers;
    }

    /// Each known gateway, with the serial of its advertisement if that can still be passed on.
    pub fn serials(&self, now: Time) -> Vec<(NodeId, Option<u8>)> {
        let serial = |node| self.service(now, node).map(|(_, service)| service.serial);
        self.known.keys().map(|node| (*node, serial(*node))).collect()
    }

    fn is_working(&self, node: NodeId) -> bool {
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

    /// That advertisement, as it would be passed on now.
    pub fn service(&self, now: Time, node: NodeId) -> Option<(Stamp, Service)> {
        let known = self.known.get(&node).filter(|known| known.expires - now >= LAST_CALL)?;
        let lifetime_s = (known.expires - now).as_secs_f64().round() as u32;
        Some((
            known.stamp,
            Service { serial: known.serial, lifetime_s, uplink: known.uplink.clone() },
        ))
    }

    /// The items of that advertisement.
    pub fn items(&self, node: NodeId) -> Items {
        self.known.get(&node).map(|known| known.items.clone()).unwrap_or_default()
    }

    /// What this node offers, with its present load.
    fn offer(&self) -> Option<Uplink> {
        let hears = self.heard.keys().take(MAX_PEERS).map(|tag| tag.0).collect();
        self.own.clone().map(|own| Uplink { load: self.carried.rate(), hears, ..own })
    }

    /// The items that go with that offer.
    fn own_items(&self) -> Items {
        let (_, meshed) = self.load();
        meshed.iter().fold(Items::default(), |items, load| items.with(ItemKind::MESH_LOAD, load))
    }

    /// What this gateway's uplink carries, and how much of that can have crossed the mesh.
    pub fn load(&self) -> (Bitrate, Option<Bitrate>) {
        (self.carried.rate(), self.meshed.map(|meshed| meshed.rate().min(self.carried.rate())))
    }

    /// What the forwarding plane holds.
    pub fn entries(&self) -> &[GatewayEntry] {
        self.written.as_ref().map_or(&[], |(_, entries)| entries)
    }

    /// The working gateways, without this node.
    fn other_gateways(&self, mesh: &Mesh) -> impl Iterator<Item = (NodeId, &Uplink)> {
        let others = self.known.iter().filter(|(node, _)| **node != mesh.ctx.id);
        others.filter_map(|(node, known)| Some((*node, known.uplink.as_ref()?)))
    }

    pub fn route_changed(&mut self, mesh: &mut Mesh, discovery: &mut Discovery, node: NodeId) {
        if let Some(known) = self.known.get_mut(&node) {
            (known.usage.routed, known.usage.balance) = (Some(mesh.ctx.now), Balance::default());
        }
        if self.is_working(node) {
            self.review(mesh, discovery);
            if mesh.routes.get(node).is_some_and(|known| known.is_in_use(mesh.ctx.now)) {
                self.visit(mesh, node, true);
            }
        }
    }

    pub fn view(&self, mesh: &Mesh) -> Vec<view::Gateway> {
        let entries = self.entries();
        let total: f64 = entries.iter().map(|entry| f64::from(entry.weight)).sum();
        let show = |entry: &GatewayEntry| {
            let node = mesh.routes.tagged(entry.node)?;
            let (path, known) = (mesh.routes.active(node)?, self.known.get(&node)?);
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
                spray_via: carriers.filter_map(|(_, it)| mesh.routes.tagged(it.node)).collect(),
            })
        };
        entries.iter().filter_map(show).collect()
    }
}
