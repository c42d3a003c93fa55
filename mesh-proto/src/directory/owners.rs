//! Which node serves which addresses.

use std::net::IpAddr;

use ipnet::IpNet;
use mesh_common::NodeTag;

use super::Directory;
use crate::NodeId;
use crate::context::Context;
use crate::io::Write;
use crate::route::Routes;

impl Directory {
    /// The owner of the longest prefix that covers `address`.
    pub fn owner(&self, address: IpAddr) -> Option<NodeId> {
        let mut covering = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        covering.find_map(|prefix| self.owners.get(&prefix)?.first().copied())
    }

    pub fn prefixes_of(&self, node: NodeId) -> &[IpNet] {
        self.prefixes.get(&node).map_or(&[], Vec::as_slice)
    }

    pub fn set_prefixes(&mut self, ctx: &mut Context, node: NodeId, prefixes: &[IpNet]) {
        if self.prefixes_of(node) == prefixes {
            return;
        }
        let mut new = Vec::new();
        for prefix in prefixes.iter().map(IpNet::trunc) {
            if !new.contains(&prefix) {
                new.push(prefix);
            }
        }
        let old = self.prefixes.remove(&node).unwrap_or_default();
        for prefix in old.iter().filter(|prefix| !new.contains(prefix)) {
            self.edit_owners(ctx, *prefix, |owners| owners.retain(|owner| *owner != node));
        }
        for prefix in new.iter().filter(|prefix| !old.contains(prefix)) {
            self.edit_owners(ctx, *prefix, |owners| owners.push(node));
        }
        if !new.is_empty() {
            self.prefixes.insert(node, new);
        }
    }

    /// Gives each prefix that `node` shares with others to the nearest of them.
    pub fn review_shared(&mut self, ctx: &mut Context, routes: &Routes, node: NodeId) {
        let (scale, margin) = (ctx.scale(), ctx.settings.discovery.hysteresis);
        let score = |owner: &NodeId| Some(routes.active(*owner)?.score(scale));
        let nearer = |prefix: &IpNet| {
            let owners = self.owners.get(prefix).filter(|owners| owners.len() > 1)?;
            let (best, index) =
                owners.iter().zip(0..).filter_map(|(o, i)| Some((score(o)?, i))).min()?;
            score(&owners[0])
                .is_none_or(|first| best.beats(first, margin))
                .then_some((*prefix, index))
        };
        for (prefix, index) in self.prefixes_of(node).iter().filter_map(nearer).collect::<Vec<_>>()
        {
            self.edit_owners(ctx, prefix, |owners| owners.swap(0, index));
        }
    }

    fn edit_owners(
        &mut self,
        ctx: &mut Context,
        prefix: IpNet,
        edit: impl FnOnce(&mut Vec<NodeId>),
    ) {
        let owners = self.owners.entry(prefix).or_default();
        let before = owners.first().copied();
        edit(owners);
        match owners.first() {
            Some(owner) if Some(*owner) == before => {}
            Some(owner) => ctx.write(Write::SetPrefix(prefix, owner.tag())),
            None => {
                self.owners.remove(&prefix);
                ctx.write(Write::RemovePrefix(prefix));
            }
        }
    }

    pub fn restore(&mut self, leftovers: Vec<(IpNet, NodeTag)>) {
        self.leftovers = leftovers;
    }

    /// An address by which an earlier daemon's node with this tag can be searched for.
    pub fn leftover_address(&self, tag: NodeTag) -> Option<IpAddr> {
        let owned =
            self.leftovers.iter().filter(|(_, owner)| *owner == tag).map(|(prefix, _)| prefix);
        owned.min_by_key(|prefix| prefix.max_prefix_len() - prefix.prefix_len()).map(IpNet::addr)
    }

    pub fn sweep_leftovers(&mut self, ctx: &mut Context) {
        for (prefix, _) in std::mem::take(&mut self.leftovers) {
            if !self.owners.contains_key(&prefix) {
                ctx.write(Write::RemovePrefix(prefix));
            }
        }
    }
}
