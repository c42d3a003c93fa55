//! Discovery under a rule, and the policies that bind traffic to its routes.
//!
//! `relay` is a node's part in others' searches. `search` runs its own and caches their results.
//! `binding` keeps one policy's traffic to one node on a route that fits, and `check` notices when
//! that route stops fitting. They work on the [`Mesh`], within the limits that ordinary floods have.

mod binding;
mod check;
mod relay;
mod search;

use std::collections::BTreeMap;

use self::binding::Binding;
use self::relay::RuleFlood;
use self::search::{Effort, Search};
use crate::NodeId;
use crate::io::{Class, RouteKey};
use crate::mesh::Mesh;
use crate::path::Path;
use crate::rule::{Candidate, Rule, Tallies};
use crate::units::Bucket;
use crate::view::PolicyState;
use crate::wire::{Capabilities, Stamp};

/// Says how one class of traffic is routed. The forwarding plane decides which packets are in it.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub class: Class,
    pub name: String,
    pub rule: Rule,
    /// While no route fits, its packets are refused instead of taking the ordinary route.
    pub reject: bool,
    /// A path to take whenever it is among those found, even if it is not the best.
    pub preferred: Option<Vec<NodeId>>,
}

/// A whole route from its source, with its metrics under some rule.
#[derive(Clone, Debug)]
struct Measured {
    path: Path,
    nodes: Vec<NodeId>,
    tallies: Tallies,
    /// What all of its nodes can do, if a reply has told.
    shared: Capabilities,
}

impl Measured {
    fn new(path: Path, tallies: Tallies) -> Self {
        Self { nodes: path.nodes().collect(), path, tallies, shared: Capabilities::NONE }
    }
}

impl Candidate for Measured {
    fn nodes(&self) -> &[NodeId] {
        &self.nodes
    }

    fn tallies(&self) -> &Tallies {
        &self.tallies
    }
}

pub(crate) struct Policies {
    battery_percent: f64,
    table: BTreeMap<Class, (Policy, PolicyState)>,
    bindings: BTreeMap<RouteKey, Binding>,
    searches: Vec<Search>,
    floods: BTreeMap<(NodeId, Stamp), RuleFlood>,
    /// This node's own queries. Each costs the mesh several ordinary floods.
    queries: Bucket,
    /// Bounds the loop that a full or broken map would make of releasing packets at once.
    releases: Bucket,
}

impl Policies {
    pub fn new() -> Self {
        Self {
            battery_percent: 100.0,
            table: BTreeMap::new(),
            bindings: BTreeMap::new(),
            searches: Vec::new(),
            floods: BTreeMap::new(),
            queries: Bucket::new(5, 30),
            releases: Bucket::new(2000, 4000),
        }
    }

    pub fn set_battery(&mut self, percent: f64) {
        self.battery_percent = percent;
    }

    pub fn set_policies(&mut self, mesh: &mut Mesh, policies: Vec<Policy>) {
        let old = std::mem::take(&mut self.table);
        for policy in policies {
            let same = old.get(&policy.class).filter(|(known, _)| known.name == policy.name);
            let state = same.map(|(_, state)| state.clone()).unwrap_or_default();
            self.table.insert(policy.class, (policy, state));
        }
        let table = &self.table;
        let differs =
            |class| table.get(class).map(|new| &new.0) != old.get(class).map(|old| &old.0);
        // All are cleared first, since one binding's search can touch the others.
        let mut changed = Vec::new();
        for (key, binding) in self.bindings.iter_mut().filter(|it| differs(&it.0.class)) {
            binding.clear();
            changed.push(*key);
        }
        for key in changed {
            if self.table.contains_key(&key.class) {
                self.search_for(mesh, key, Effort::Full);
                self.apply_binding(mesh, key);
            } else {
                self.unbind(mesh, key);
            }
        }
    }

    pub fn tend(&mut self, mesh: &mut Mesh) {
        self.expire_rule_floods(mesh);
        self.expire_rule_searches(mesh);
        for key in self.binding_keys() {
            self.tend_binding(mesh, key);
        }
    }

    fn binding_keys(&self) -> Vec<RouteKey> {
        self.bindings.keys().copied().collect()
    }
}
