//! The gateways that a node knows, and which of them its traffic uses.

mod advert;
mod visit;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use mesh_common::NodeTag;
use serde::{Deserialize, Serialize};

use crate::io::{GatewayEntry, MAX_GATEWAYS, Write};
use crate::settings::MultipathMode;
use crate::wire::{Service, Stamp};
use crate::{Bitrate, Node, NodeId, Time, view};

/// A working way out of the mesh, as its gateway advertises it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Uplink {
    pub capacity: Bitrate,
    pub load: Bitrate,
    /// It is used only while no other gateway works.
    pub standby: bool,
    pub ipv4: bool,
    pub ipv6: bool,
}

/// A gateway's latest advertisement.
struct Known {
    stamp: Stamp,
    serial: u8,
    /// `None` once it has withdrawn.
    uplink: Option<Uplink>,
    expires: Time,
    /// When this node last told it that it is in use.
    visited: Time,
}

#[derive(Default)]
pub(crate) struct Gateways {
    /// This node is among them once it has advertised.
    known: BTreeMap<NodeId, Known>,
    /// What this node offers, and the time until its next advertisement.
    own: Option<Uplink>,
    advert_gap: Duration,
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

    /// The stamp of `node`'s latest advertisement.
    pub fn latest(&self, node: NodeId) -> Option<Stamp> {
        self.known.get(&node).map(|known| known.stamp)
    }

    /// That advertisement, as it would be passed on now.
    pub fn service(&self, now: Time, node: NodeId) -> Option<(Stamp, Service)> {
        let known = self.known.get(&node)?;
        let lifetime_s = (known.expires - now).as_secs_f64().round() as u32;
        Some((
            known.stamp,
            Service { serial: known.serial, lifetime_s, uplink: known.uplink.clone() },
        ))
    }

    fn entries(&self) -> &[GatewayEntry] {
        self.written.as_ref().map_or(&[], |(_, entries)| entries)
    }

    /// The gateways that could take a packet for `address`, best first.
    pub fn serving(&self, address: IpAddr) -> impl Iterator<Item = NodeTag> + '_ {
        let fits =
            move |entry: &&GatewayEntry| if address.is_ipv4() { entry.ipv4 } else { entry.ipv6 };
        self.entries().iter().filter(fits).map(|entry| entry.node)
    }

    pub fn serve(&self, address: IpAddr) -> bool {
        self.serving(address).next().is_some()
    }
}

impl Node {
    /// Brings the forwarding plane's gateways up to date.
    pub(crate) fn review_gateways(&mut self) {
        let scale = self.scale();
        let working = self.gateways.known.iter().filter(|(node, _)| **node != self.ctx.id);
        let mut ranked: Vec<_> = working
            .filter_map(|(node, known)| {
                let (uplink, score) = (
                    known.uplink.as_ref()?,
                    self.routes.active(*node).map(|path| path.score(scale)),
                );
                // A gateway keeps its flows while a new route to it is searched for.
                (score.is_some() || self.searches.is_open(node.0)).then_some((
                    (score.is_none(), uplink.standby, score),
                    *node,
                    uplink,
                ))
            })
            .collect();
        ranked.sort_by_key(|(order, node, _)| (*order, *node));
        let entry = |(place, (_, node, uplink)): (usize, &(_, NodeId, &Uplink))| GatewayEntry {
            node: node.tag(),
            weight: u32::from(place == 0),
            ipv4: uplink.ipv4,
            ipv6: uplink.ipv6,
            source_prefixes: Vec::new(),
            spray_via: 0,
        };
        let mut entries: Vec<_> = ranked.iter().enumerate().map(entry).collect();
        entries.extend(
            self.leftovers.gateways(|tag| self.gateways.nodes().any(|node| node.tag() == tag)),
        );
        entries.truncate(MAX_GATEWAYS);
        let table = (self.ctx.settings.multipath.mode, entries);
        if self.gateways.written.as_ref() != Some(&table) {
            self.gateways.written = Some(table.clone());
            self.ctx.write(Write::SetGateways(table.0, table.1));
            self.release_outbound();
        }
    }

    pub(crate) fn gateway_route_changed(&mut self, node: NodeId) {
        if self.gateways.is_working(node) {
            self.review_gateways();
            if self.routes.get(node).is_some_and(|known| known.is_in_use(self.ctx.now)) {
                self.visit(node, true);
            }
        }
    }

    /// The gateways that there is a route to, best first. The driver fills in `tx_bytes`.
    pub fn gateways(&self) -> Vec<view::Gateway> {
        let entries = self.gateways.entries();
        let total: f64 = entries.iter().map(|entry| f64::from(entry.weight)).sum();
        let show = |entry: &GatewayEntry| {
            let node = *self.routes.by_tag.get(&entry.node)?;
            let (path, uplink) =
                (self.routes.active(node)?, self.gateways.known.get(&node)?.uplink.as_ref()?);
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
            })
        };
        entries.iter().filter_map(show).collect()
    }
}
