//! The table of links, and the labels that name them.

use std::collections::BTreeMap;

use mesh_common::{LinkLabel, MAX_LINKS};
use rand::Rng;

use super::Link;
use crate::context::{Context, Timer};
use crate::io::{Command, LinkEntry, Write};
use crate::path::Hop;
use crate::wire::Message;
use crate::{Mac, Node, NodeId, PortId};

pub(crate) struct Links {
    by_label: BTreeMap<LinkLabel, Link>,
    by_address: BTreeMap<(PortId, Mac), LinkLabel>,
    /// Labels are handed out in a circle from a random start, so none comes back soon, and a node
    /// that has lost its state is unlikely to give an old label a new meaning.
    last_label: u16,
}

impl Links {
    pub fn new(ctx: &mut Context) -> Self {
        Self {
            by_label: BTreeMap::new(),
            by_address: BTreeMap::new(),
            last_label: ctx.rng.random(),
        }
    }

    pub fn get(&self, label: LinkLabel) -> Option<&Link> {
        self.by_label.get(&label)
    }

    pub fn get_mut(&mut self, label: LinkLabel) -> Option<&mut Link> {
        self.by_label.get_mut(&label)
    }

    pub fn find(&self, port: PortId, mac: Mac) -> Option<LinkLabel> {
        self.by_address.get(&(port, mac)).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        self.by_label.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        self.by_label.values_mut()
    }

    pub fn on_port(&self, port: PortId) -> Vec<LinkLabel> {
        let all = (port, Mac([0; 6]))..=(port, Mac::BROADCAST);
        self.by_address.range(all).map(|(_, label)| *label).collect()
    }

    /// The link as a hop from this node, if routes may use it.
    pub fn usable(&self, label: LinkLabel) -> Option<Hop> {
        self.get(label)?.hop
    }

    /// The cheapest usable link to `neighbor`.
    pub fn best_to(&self, neighbor: NodeId) -> Option<Hop> {
        let hops = self.iter().filter(|link| link.neighbor == neighbor).filter_map(|link| link.hop);
        hops.min_by_key(|hop| hop.ett)
    }

    fn next_label(&mut self) -> Option<LinkLabel> {
        if self.by_label.len() >= usize::from(MAX_LINKS) {
            return None;
        }
        loop {
            self.last_label = self.last_label.wrapping_add(1).max(MAX_LINKS);
            let label = LinkLabel(self.last_label);
            if self.by_label.keys().all(|taken| taken.slot() != label.slot()) {
                return Some(label);
            }
        }
    }

    fn insert(&mut self, link: Link) {
        self.by_address.insert((link.port, link.mac), link.label);
        self.by_label.insert(link.label, link);
    }
}

impl Node {
    /// The link to `neighbor` at this address, made if it is new.
    pub(crate) fn link_for(
        &mut self,
        port: PortId,
        mac: Mac,
        neighbor: NodeId,
    ) -> Option<LinkLabel> {
        if let Some(label) = self.links.find(port, mac) {
            if self.links.get(label)?.neighbor == neighbor {
                return Some(label);
            }
            self.break_link(label, "the neighbour has another address now");
            self.forget_link(label);
        }
        let Some(label) = self.links.next_label() else {
            self.ctx.table_full("links");
            return None;
        };
        self.links.insert(Link::new(&self.ctx, label, port, mac, neighbor));
        Some(label)
    }

    pub(crate) fn restore_link(&mut self, entry: LinkEntry) {
        let label = entry.label;
        self.links.insert(Link::restored(&self.ctx, entry));
        self.ctx.command(Command::ReadCounters(label));
        self.ctx.wake_by(Timer::Link(label), self.ctx.now);
    }

    pub(crate) fn forget_link(&mut self, label: LinkLabel) {
        if let Some(link) = self.links.by_label.remove(&label) {
            self.links.by_address.remove(&(link.port, link.mac));
            self.ctx.cancel(Timer::Link(label));
            self.ctx.write(Write::RemoveLink(label));
        }
    }

    /// Sends a message to the neighbour on a link.
    pub(crate) fn send(&mut self, label: LinkLabel, message: impl Into<Message>) {
        if let Some(link) = self.links.get(label) {
            self.transmit(link.port, link.mac, &message.into());
        }
    }

    /// The ports on which a flood has someone to reach.
    pub(crate) fn flood_ports(&self) -> Vec<PortId> {
        let reaches =
            |port: &PortId| self.links.iter().any(|link| link.port == *port && link.hop.is_some());
        self.ports.keys().copied().filter(reaches).collect()
    }

    pub(crate) fn broadcast(&mut self, message: impl Into<Message>) {
        let message = message.into();
        for port in self.flood_ports() {
            self.flood_port(port, &message);
        }
    }
}
