//! Policies that name a gateway.

use std::net::IpAddr;

use ipnet::IpNet;
use mesh_datapath::Steering;
use mesh_proto::view::Member;
use mesh_proto::{Node, NodeId, NodeTag};

use super::Policies;
use crate::config::{Config, Fallback, Policy};

impl Policies {
    /// Looks for the gateways that policies name. Returns whether one is newly found, or is another.
    pub fn find_gateways(&mut self, config: &Config, node: &Node) -> bool {
        let named = || config.policies.iter().filter_map(|policy| policy.gateway.as_ref());
        self.gateways.retain(|words, _| named().any(|it| it == words));
        let mut changed = false;
        let is_working = |found: &NodeId| node.gateways().iter().any(|it| it.address == *found);
        for words in named() {
            if self.gateways.get(words).is_some_and(is_working) {
                continue;
            }
            if let Some(found) = find(words, node) {
                changed |= self.gateways.insert(words.clone(), found) != Some(found);
            }
        }
        changed
    }

    fn gateway(&self, words: &str) -> Option<NodeId> {
        // After a restart the kernel knows a gateway before the node does.
        self.gateways.get(words).copied().or_else(|| words.parse().ok().map(NodeId))
    }

    pub(super) fn steering(&self, policy: &Policy) -> Option<Steering> {
        // No gateway has this tag, so the policy falls back until its own is found.
        const UNKNOWN: NodeTag = NodeTag(u32::MAX);
        Some(Steering {
            gateway: self.gateway(policy.gateway.as_ref()?).map_or(UNKNOWN, NodeId::tag),
            own_routes: !policy.rule.is_empty(),
            strict: policy.fallback == Fallback::Reject,
        })
    }

    /// Says which policies do not have the gateway that they name.
    pub fn absent_gateways(&self, config: &Config, node: &Node) -> Option<String> {
        let absent = |policy: &Policy| {
            let words = policy.gateway.as_ref()?;
            let wanted = self.gateway(words);
            let result = match policy.fallback {
                Fallback::Best => "takes the other gateways",
                Fallback::Reject => "is refused",
            };
            let is_here = wanted == Some(config.identity().id);
            (!is_here && node.gateways().iter().all(|it| Some(it.address) != wanted)).then(|| {
                let name = &policy.name;
                format!("{words} is no working gateway, so traffic of the policy {name} {result}.")
            })
        };
        config.policies.iter().filter_map(absent).reduce(|all, next| format!("{all} {next}"))
    }
}

/// The node that has this name, or this among its addresses.
fn find(words: &str, node: &Node) -> Option<NodeId> {
    let address = words.parse::<IpAddr>().ok();
    let is_named = |it: &Member| Some(it.address.0) == address || it.name.as_deref() == Some(words);
    // Of nodes that share a name, as unconfigured routers do, a gateway is meant.
    let named = node.nodes().into_iter().filter(is_named).min_by_key(|it| !it.gateway);
    named.map(|it| it.address).or_else(|| {
        let host = IpNet::from(address?);
        node.prefixes().into_iter().find(|it| it.prefix == host).map(|it| it.node)
    })
}
