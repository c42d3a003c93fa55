//! Which node has which addresses.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::io::Write;
use crate::{Node, NodeId};

/// Each prefix's owners. The forwarding plane knows the first.
#[derive(Default)]
pub(crate) struct Prefixes(BTreeMap<IpNet, Vec<NodeId>>);

impl Prefixes {
    /// The owner of the longest prefix that covers `address`.
    pub fn owner(&self, address: IpAddr) -> Option<NodeId> {
        let mut covering = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        covering.find_map(|prefix| self.0.get(&prefix)?.first().copied())
    }

    pub fn contains(&self, prefix: &IpNet) -> bool {
        self.0.contains_key(prefix)
    }
}

impl Node {
    pub(super) fn set_prefixes(&mut self, node: NodeId, prefixes: &[IpNet]) {
        let Some(destination) = self.routes.get_mut(node) else { return };
        if destination.prefixes == prefixes {
            return;
        }
        let mut new = Vec::new();
        for prefix in prefixes.iter().map(IpNet::trunc) {
            if !new.contains(&prefix) {
                new.push(prefix);
            }
        }
        let old = std::mem::replace(&mut destination.prefixes, new.clone());
        for prefix in old.iter().filter(|prefix| !new.contains(prefix)) {
            self.edit_owners(*prefix, |owners| owners.retain(|owner| *owner != node));
        }
        for prefix in new.iter().filter(|prefix| !old.contains(prefix)) {
            self.edit_owners(*prefix, |owners| owners.push(node));
        }
    }

    /// Gives each prefix that `node` shares with others to the nearest of them.
    pub(super) fn review_shared_prefixes(&mut self, node: NodeId) {
        let Some(destination) = self.routes.get(node) else { return };
        let (scale, margin) = (self.scale(), self.ctx.settings.discovery.hysteresis);
        let score = |owner: &NodeId| Some(self.routes.active(*owner)?.score(scale));
        let nearer = |prefix: &IpNet| {
            let owners = self.routes.prefixes.0.get(prefix).filter(|owners| owners.len() > 1)?;
            let (best, index) =
                owners.iter().zip(0..).filter_map(|(o, i)| Some((score(o)?, i))).min()?;
            score(&owners[0])
                .is_none_or(|first| best.beats(first, margin))
                .then_some((*prefix, index))
        };
        for (prefix, index) in destination.prefixes.iter().filter_map(nearer).collect::<Vec<_>>() {
            self.edit_owners(prefix, |owners| owners.swap(0, index));
        }
    }

    fn edit_owners(&mut self, prefix: IpNet, edit: impl FnOnce(&mut Vec<NodeId>)) {
        let owners = self.routes.prefixes.0.entry(prefix).or_default();
        let before = owners.first().copied();
        edit(owners);
        match owners.first() {
            Some(owner) if Some(*owner) == before => {}
            Some(owner) => self.ctx.write(Write::SetPrefix(prefix, owner.tag())),
            None => {
                self.routes.prefixes.0.remove(&prefix);
                self.ctx.write(Write::RemovePrefix(prefix));
            }
        }
    }
}
