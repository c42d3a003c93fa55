//! Puts policies into force: their matches in the kernel, and their rules in the protocol.

mod battery;
mod marks;
mod steering;

use std::collections::BTreeMap;

use anyhow::Result;
use mesh_client::PolicyStatus;
use mesh_datapath::{Datapath, Traffic};
use mesh_proto::io::Class;
use mesh_proto::rule::Rule;
use mesh_proto::{Node, NodeId, Time};
use serde_json::json;

pub use self::battery::Battery;
use self::marks::Mark;
use crate::config::{self, Config, Fallback, Match};

#[derive(Default)]
pub struct Policies {
    marks: Vec<Mark>,
    /// By policy name: its class, and what the kernel had counted for that class before.
    classes: BTreeMap<String, (Class, Traffic)>,
    /// The gateways that policies name, by the words that name them, once they have been found.
    gateways: BTreeMap<String, NodeId>,
}

impl Policies {
    /// The policies in the order that they are matched: programs' marks, and then the config's.
    fn all(&self, config: &Config) -> Vec<config::Policy> {
        self.marks.iter().map(Mark::policy).chain(config.policies.iter().cloned()).collect()
    }

    /// Puts the config's policies and the marks into force.
    pub fn write(
        &mut self,
        now: Time,
        config: &Config,
        datapath: &mut Datapath,
        node: &mut Node,
    ) -> Result<()> {
        let variables = &config.rule_variables;
        // A mark's rule can name a variable that is gone.
        self.marks.retain(|mark| Rule::parse(&mark.rule, variables).is_ok());
        let all = self.all(config);
        self.assign_classes(&all, &datapath.class_stats());
        self.find_gateways(config, node);
        let (mut rows, mut rules, mut steered) = (Vec::new(), Vec::new(), Vec::new());
        for (index, policy) in all.into_iter().enumerate() {
            let (class, _) = self.classes[&policy.name];
            rows.push(kernel_row(class, &policy.matches));
            steered.extend(self.steering(&policy).map(|steering| (class, steering)));
            let config::Policy { name, rule, fallback, .. } = policy;
            if rule.is_empty() {
                continue;
            }
            rules.push(mesh_proto::Policy {
                class,
                name,
                rule: Rule::parse(&rule, variables)?,
                reject: fallback == Fallback::Reject,
                preferred: self.marks.get(index).map(|mark| mark.path.clone()),
            });
        }
        let sticky = config.sticky_ports.iter().map(|ports| ports.first..=ports.last);
        datapath.set_sticky_ports(&Vec::from_iter(sticky))?;
        datapath.set_steering(&steered)?;
        datapath.set_policies(&rows)?;
        node.set_policies(now, rules);
        Ok(())
    }

    pub fn list(
        &self,
        config: &Config,
        datapath: &Datapath,
        node: &Node,
    ) -> Result<Vec<PolicyStatus>> {
        let counted = datapath.class_stats();
        let status = |policy: config::Policy| {
            let (tx_packets, tx_bytes) = self.sent(&policy.name, &counted);
            let class = self.classes.get(&policy.name);
            let state = class.map(|(class, _)| node.policy_state(*class)).unwrap_or_default();
            let policy = serde_json::from_value(json!(policy))?;
            Ok(PolicyStatus { policy, tx_packets, tx_bytes, state })
        };
        self.all(config).into_iter().map(status).collect()
    }

    /// Gives each new policy a class, and frees those of the policies that are gone.
    fn assign_classes(&mut self, all: &[config::Policy], counted: &[(Class, Traffic)]) {
        let mut new = Vec::from_iter(all.iter().filter(|it| !self.classes.contains_key(&it.name)));
        // Who wins a collision must not depend on the order of the config.
        new.sort_by_key(|policy| &policy.name);
        for policy in new {
            let is_free = |class: &Class| self.classes.values().all(|(taken, _)| taken != class);
            let class = candidates(policy).find(is_free).expect("classes outnumber policies");
            self.classes.insert(policy.name.clone(), (class, traffic_of(class, counted)));
        }
        // Freed last, so that no packet in flight meets another policy's route.
        self.classes.retain(|name, _| all.iter().any(|policy| policy.name == *name));
    }

    /// The packets and bytes that a policy has sent.
    fn sent(&self, name: &str, counted: &[(Class, Traffic)]) -> (u64, u64) {
        self.classes.get(name).map_or((0, 0), |(class, before)| {
            let now = traffic_of(*class, counted);
            (now.packets.saturating_sub(before.packets), now.bytes.saturating_sub(before.bytes))
        })
    }
}

/// The classes that a policy may take, in order. The kernel keeps each class's routes over a
/// restart, so they follow from what the policy asks for, and not from its place in the list.
fn candidates(policy: &config::Policy) -> impl Iterator<Item = Class> {
    let config::Policy { name, rule, fallback, .. } = policy;
    let rejects = *fallback == Fallback::Reject;
    let hash = blake3::hash(format!("{name}\0{rule}\0{rejects}").as_bytes());
    let first = hash.as_bytes()[0].max(1);
    (first..=u8::MAX).chain(1..first).map(Class)
}

fn traffic_of(class: Class, counted: &[(Class, Traffic)]) -> Traffic {
    counted.iter().find(|(of, _)| *of == class).map(|(_, traffic)| *traffic).unwrap_or_default()
}

fn kernel_row(class: Class, matches: &Match) -> mesh_datapath::Policy {
    mesh_datapath::Policy {
        class,
        protocol: matches.protocol.map(|protocol| protocol.0),
        ports: matches.port.map(|ports| ports.first..=ports.last),
        dscp: matches.dscp.map(|dscp| dscp.0),
        mark: matches.mark,
        source: matches.source.map(|network| network.0),
        destination: matches.destination.map(|network| network.0),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn policy(name: impl ToString, rule: &str, fallback: Fallback) -> config::Policy {
        let (name, rule) = (name.to_string(), rule.into());
        config::Policy { name, matches: Match::default(), rule, fallback, gateway: None }
    }

    /// The classes that a daemon gives out at its start.
    fn classes(all: &[config::Policy]) -> BTreeMap<String, Class> {
        let mut policies = Policies::default();
        policies.assign_classes(all, &[]);
        policies.classes.into_iter().map(|(name, (class, _))| (name, class)).collect()
    }

    #[test]
    fn restart_keeps_a_policys_class_unless_it_asks_for_other_routes() {
        let voice = |rule, fallback| policy("voice", rule, fallback);
        let bulk = policy("bulk", "MIN HOP-COUNT", Fallback::Best);
        let before = classes(&[bulk, voice("MIN DELAY", Fallback::Best)]);
        assert_eq!(classes(&[voice("MIN DELAY", Fallback::Best)])["voice"], before["voice"]);
        for other in [voice("HOP-COUNT < 6", Fallback::Best), voice("MIN DELAY", Fallback::Reject)]
        {
            let class = classes(&[other])["voice"];
            assert!(before.values().all(|old| *old != class));
        }
    }

    #[test]
    fn colliding_policies_get_classes_of_their_own_whatever_their_order() {
        let mut all = Vec::from_iter((0..80).map(|name| policy(name, "MIN DELAY", Fallback::Best)));
        let given = classes(&all);
        assert!(all.iter().any(|it| candidates(it).next() != Some(given[&it.name])));
        let distinct = BTreeSet::from_iter(given.values());
        assert!(distinct.len() == all.len() && !distinct.contains(&Class::DEFAULT));
        all.reverse();
        assert_eq!(classes(&all), given);
    }
}
