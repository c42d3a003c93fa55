//! Takes over a forwarding plane that an earlier daemon left running.
//!
//! Its routes name nodes only by tag and carry no metrics, so they are not learned. They stay in
//! place until a discovery replaces them, and are swept away if none has after a while.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use mesh_common::NodeTag;

use crate::context::secs;
use crate::io::{GatewayEntry, Restored, RouteKey, Write};
use crate::{Node, Time};

const SWEEP_AFTER: Duration = secs(15);

#[derive(Default)]
pub(crate) struct Leftovers {
    routes: BTreeSet<RouteKey>,
    prefixes: Vec<(IpNet, NodeTag)>,
    gateways: Vec<GatewayEntry>,
    sweep_at: Option<Time>,
}

impl Leftovers {
    /// Hands a route over to whoever is about to write it. Returns whether it was a leftover.
    pub fn adopt_route(&mut self, key: RouteKey) -> bool {
        self.routes.remove(&key)
    }

    /// An address by which the node with this tag can be searched for.
    pub fn address_of(&self, tag: NodeTag) -> Option<IpAddr> {
        let owned =
            self.prefixes.iter().filter(|(_, owner)| *owner == tag).map(|(prefix, _)| prefix);
        owned.min_by_key(|prefix| prefix.max_prefix_len() - prefix.prefix_len()).map(IpNet::addr)
    }

    /// The earlier daemon's gateways that have not been `heard` from yet. They keep their flows.
    pub fn gateways(&self, heard: impl Fn(NodeTag) -> bool) -> impl Iterator<Item = GatewayEntry> {
        let unheard = self.gateways.iter().filter(move |entry| !heard(entry.node));
        unheard.map(|entry| GatewayEntry { weight: 0, spray_via: 0, ..entry.clone() })
    }
}

impl Node {
    /// Takes over what an earlier daemon left. It must come before the first frame or time-out.
    pub fn restore(&mut self, now: Time, restored: Restored) {
        self.advance(now);
        restored.links.into_iter().for_each(|entry| self.restore_link(entry));
        for (key, entry) in restored.routes {
            self.leftovers.routes.insert(key);
            self.ctx.write(Write::SetRoute(key, entry));
        }
        self.leftovers.prefixes = restored.prefixes;
        self.leftovers.gateways = restored.gateways;
        self.leftovers.sweep_at = Some(now + SWEEP_AFTER);
    }

    pub(crate) fn leftover_used(&mut self, tag: NodeTag) {
        if let Some(address) = self.leftovers.address_of(tag) {
            self.open_search(address, true, self.ctx.now, None);
        }
    }

    pub(crate) fn sweep_leftovers(&mut self) {
        if self.leftovers.sweep_at.is_none_or(|at| self.ctx.now < at) {
            return;
        }
        let leftovers = std::mem::take(&mut self.leftovers);
        for (prefix, _) in
            leftovers.prefixes.iter().filter(|(prefix, _)| !self.routes.prefixes.contains(prefix))
        {
            self.ctx.write(Write::RemovePrefix(*prefix));
        }
        leftovers.routes.into_iter().for_each(|key| self.ctx.write(Write::RemoveRoute(key)));
    }
}
