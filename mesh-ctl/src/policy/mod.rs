//! Puts policies into force: their matches in the kernel, and their rules in the protocol.

mod battery;
mod requests;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use mesh_datapath::Traffic;
use mesh_proto::io::Class;
use mesh_proto::rule::Rule;
use mesh_proto::{NodeId, Time};

use crate::config::{self, Fallback, Match};
use crate::daemon::{Daemon, Handle};

const TICK: Duration = Duration::from_secs(1);
/// Asking the kernel can mean a slow bus transaction, so it is done once in so many ticks.
const TICKS_PER_KERNEL_READING: u64 = 10;
/// How many bad readings in a row are put down to a file that is being rewritten.
const TOLERATED_READINGS: u32 = 3;
/// How long a mark outlives its last packet.
const MARK_LIFETIME: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Policies {
    marks: Vec<Mark>,
    /// By policy name: its class, and what the kernel had counted for that class before.
    classes: BTreeMap<String, (Class, Traffic)>,
}

/// A route that a program has asked to use.
struct Mark {
    value: u32,
    rule: String,
    path: Vec<NodeId>,
    /// Its packets so far, and when that number last changed.
    used: (u64, Time),
}

impl Mark {
    /// No policy of the config can have this name.
    fn name(&self) -> String {
        format!("mark:{:#x}", self.value)
    }

    fn policy(&self) -> config::Policy {
        let matches = Match { mark: Some(self.value), ..Match::default() };
        config::Policy {
            name: self.name(),
            matches,
            rule: self.rule.clone(),
            fallback: Fallback::Best,
        }
    }
}

impl Policies {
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

impl Daemon {
    /// The policies in the order that they are matched: programs' marks, and then the config's.
    fn all_policies(&self) -> Vec<config::Policy> {
        let marks = self.policies.marks.iter().map(Mark::policy);
        marks.chain(self.config().policies.iter().cloned()).collect()
    }

    /// Puts the config's policies and the marks into force. A failure is shown by `status`.
    pub fn apply_policies(&mut self) {
        let problem = self.write_policies().err();
        let problem = problem.map(|error| format!("The policies are not in force: {error:#}"));
        self.problems.set("policies", problem);
    }

    fn write_policies(&mut self) -> Result<()> {
        let variables = self.config().rule_variables.clone();
        // A mark's rule can name a variable that is gone.
        self.policies.marks.retain(|mark| Rule::parse(&mark.rule, &variables).is_ok());
        let (all, counted) = (self.all_policies(), self.datapath.class_stats());
        self.policies.assign_classes(&all, &counted);
        let (mut rows, mut rules) = (Vec::new(), Vec::new());
        for (index, config::Policy { name, matches, rule, fallback }) in all.into_iter().enumerate()
        {
            let (class, _) = self.policies.classes[&name];
            rows.push(kernel_row(class, &matches));
            rules.push(mesh_proto::Policy {
                class,
                name,
                rule: Rule::parse(&rule, &variables)?,
                reject: fallback == Fallback::Reject,
                preferred: self.policies.marks.get(index).map(|mark| mark.path.clone()),
            });
        }
        self.datapath.set_policies(&rows)?;
        self.node.set_policies(self.now(), rules);
        Ok(())
    }

    fn expire_marks(&mut self) {
        if self.policies.marks.is_empty() {
            return;
        }
        let (now, counted) = (self.now(), self.datapath.class_stats());
        let mut marks = std::mem::take(&mut self.policies.marks);
        for mark in &mut marks {
            let (packets, _) = self.policies.sent(&mark.name(), &counted);
            if packets != mark.used.0 {
                mark.used = (packets, now);
            }
        }
        let lapsed = marks.extract_if(.., |mark| now - mark.used.1 >= MARK_LIFETIME).count();
        self.policies.marks = marks;
        if lapsed > 0 {
            self.apply_policies();
        }
    }
}

/// Keeps the battery level fresh, and ends the marks that are no longer used.
pub async fn tend(handle: Handle) {
    let mut bad_readings = 0u32;
    for tick in 0u64.. {
        handle.with(|daemon| {
            let reading = match &daemon.config().battery_file {
                Some(path) => Some(battery::from_file(path)),
                None => (tick % TICKS_PER_KERNEL_READING == 0)
                    .then(|| Ok(battery::from_kernel(Path::new(battery::POWER_SUPPLIES)))),
            };
            bad_readings = if matches!(reading, Some(Err(_))) { bad_readings + 1 } else { 0 };
            reading.iter().flatten().for_each(|level| daemon.node.set_battery(*level));
            let fault = reading.and_then(Result::err).filter(|_| bad_readings > TOLERATED_READINGS);
            let words = |fault| format!("The battery level stays as it last was: {fault:#}");
            daemon.problems.set("battery", fault.map(words));
            daemon.expire_marks();
        });
        tokio::time::sleep(TICK).await;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn policy(name: impl ToString, rule: &str, fallback: Fallback) -> config::Policy {
        let (name, rule) = (name.to_string(), rule.into());
        config::Policy { name, matches: Match::default(), rule, fallback }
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
