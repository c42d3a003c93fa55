//! The prefixes of nodes that have no record here, as their floods and replies give them.
//!
//! Such a node is of the first release, lies beyond one that is, or has only just started.

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;
use mesh_common::NodeTag;

use super::Directory;
use crate::context::Context;
use crate::route::Routes;
use crate::units::secs;
use crate::{NodeId, Time};

/// Two of the intervals at which a released node claims its addresses. They outlast its route,
/// because a larger prefix around them would otherwise keep them from being searched for.
const LIFETIME: Duration = secs(3600);
/// How long it stands beside a record, for sheets that were missed to be fetched.
const BESIDE_RECORD: Duration = secs(5);
const MAX_NODES: usize = 16_384;

pub(super) struct Said {
    pub node: NodeId,
    pub prefixes: Vec<IpNet>,
    at: Time,
}

#[derive(Default)]
pub(super) struct Hearsay(BTreeMap<NodeTag, Said>);

impl Hearsay {
    pub fn get(&self, tag: NodeTag) -> Option<&Said> {
        self.0.get(&tag)
    }

    pub fn node(&self, tag: NodeTag) -> Option<NodeId> {
        self.get(tag).map(|said| said.node)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Said> {
        self.0.values()
    }
}

impl Directory {
    /// Takes the prefixes that a message from `node` lists. A record has the last word, unless sheets
    /// of it may be on their way: while the mesh grows, or when this node has `asked` for an address.
    pub fn hear_of(&mut self, ctx: &mut Context, node: NodeId, prefixes: &[IpNet], asked: bool) {
        let known = self.hearsay.node(node.tag());
        let outranked = self.has_record(node) && !asked && !self.watch.is_growing(ctx.now);
        if outranked || node == ctx.id || known.is_some_and(|known| known != node) {
            return;
        } else if known.is_none() && self.hearsay.0.len() >= MAX_NODES {
            return ctx.table_full("directory");
        }
        let prefixes: Vec<_> = prefixes.iter().map(IpNet::trunc).collect();
        let said = Said { node, prefixes: prefixes.clone(), at: ctx.now };
        let old =
            self.hearsay.0.insert(node.tag(), said).map(|old| old.prefixes).unwrap_or_default();
        if old != prefixes {
            self.replace_prefixes(ctx, node, old.into_iter(), prefixes);
        }
    }

    pub fn forget_hearsay(&mut self, ctx: &mut Context, node: NodeId) {
        if let Some(said) = self.hearsay.0.remove(&node.tag()) {
            self.replace_prefixes(ctx, said.node, said.prefixes.into_iter(), Vec::new());
        }
    }

    pub(super) fn expire_hearsay(&mut self, ctx: &mut Context, routes: &Routes) {
        let lasts = |said: &Said| match self.has_record(said.node) {
            true => ctx.now - said.at < BESIDE_RECORD,
            false => {
                routes.get(said.node).is_some()
                    || self.watch.is_mixed() && ctx.now - said.at < LIFETIME
            }
        };
        let old = self.hearsay.iter().filter(|said| !lasts(said));
        for node in old.map(|said| said.node).collect::<Vec<_>>() {
            self.forget_hearsay(ctx, node);
        }
    }
}
