//! The table of links, and the labels that name them.

use std::collections::BTreeMap;

use mesh_common::{LinkLabel, MAX_LINKS};
use rand::Rng;

use super::{Link, Links};
use crate::context::{Context, Timer};
use crate::io::{Command, LinkEntry, Write};
use crate::wire::Capabilities;
use crate::{Mac, NodeId, PortId};

pub(super) struct Table {
    by_label: BTreeMap<LinkLabel, Link>,
    by_address: BTreeMap<(PortId, Mac), LinkLabel>,
    /// Labels are handed out in a circle from a random start, so none comes back soon, and a node
    /// that has lost its state is unlikely to give an old label a new meaning.
    last_label: u16,
}

impl Table {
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

impl Links {
    /// The link to `neighbor` at this address, made if it is new.
    pub(super) fn link_for(
        &mut self,
        ctx: &mut Context,
        port: PortId,
        mac: Mac,
        neighbor: NodeId,
        shared: Capabilities,
    ) -> Option<LinkLabel> {
        if let Some(label) = self.table.find(port, mac) {
            let link = self.table.get(label)?;
            // A new label ends the routes that count on what the neighbour can no longer do.
            let reason = match (link.neighbor == neighbor, shared.contains(link.peer.capabilities))
            {
                (true, true) => return Some(label),
                (true, false) => "the neighbour runs an earlier release now",
                (false, _) => "the neighbour has another address now",
            };
            self.break_link(ctx, label, reason);
            self.forget_link(ctx, label);
        }
        let Some(label) = self.table.next_label() else {
            ctx.table_full("links");
            return None;
        };
        self.table.insert(Link::new(ctx, label, port, mac, neighbor));
        Some(label)
    }

    pub fn restore_link(&mut self, ctx: &mut Context, entry: LinkEntry) {
        let label = entry.label;
        self.table.insert(Link::restored(ctx, entry));
        ctx.command(Command::ReadCounters(label));
        ctx.wake_by(Timer::Link(label), ctx.now);
    }

    pub(super) fn forget_link(&mut self, ctx: &mut Context, label: LinkLabel) {
        if let Some(link) = self.table.by_label.remove(&label) {
            self.table.by_address.remove(&(link.port, link.mac));
            ctx.cancel(Timer::Link(label));
            ctx.write(Write::RemoveLink(label));
        }
    }
}
