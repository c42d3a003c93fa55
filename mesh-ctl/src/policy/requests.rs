//! What `policy` and programs ask of the daemon.

use anyhow::{Result, ensure};
use mesh_client::{Applied, PolicyStatus};
use mesh_common::header::MAX_HOPS;
use mesh_proto::NodeId;
use mesh_proto::rule::Rule;
use mesh_proto::settings::text::quoted;
use serde_json::{Value, json};

use super::Mark;
use crate::daemon::Daemon;

const MAX_MARKS: usize = 64;
/// The high half of every mark. The low half is random, so that a restart does not reuse one.
const MARK_BASE: u32 = 0x6D63_0000;

impl Daemon {
    pub fn parse_rule(&self, rule: &str) -> Result<Rule> {
        Ok(Rule::parse(rule, &self.config().rule_variables)?)
    }

    pub fn policy_list(&self) -> Result<Vec<PolicyStatus>> {
        let counted = self.datapath.class_stats();
        let status = |policy: crate::config::Policy| {
            let (tx_packets, tx_bytes) = self.policies.sent(&policy.name, &counted);
            let class = self.policies.classes.get(&policy.name);
            let state = class.map(|(class, _)| self.node.policy_state(*class)).unwrap_or_default();
            let policy = serde_json::from_value(json!(policy))?;
            Ok(PolicyStatus { policy, tx_packets, tx_bytes, state })
        };
        self.all_policies().into_iter().map(status).collect()
    }

    pub fn policy_add(&mut self, policy: &mesh_client::Policy, first: bool) -> Result<Applied> {
        let mut policies: Vec<Value> = self.config().policies.iter().map(|it| json!(it)).collect();
        policies.insert(if first { 0 } else { policies.len() }, json!(policy));
        self.set("policies", &json!(policies).to_string())
    }

    pub fn policy_remove(&mut self, name: &str) -> Result<Applied> {
        if self.policies.marks.extract_if(.., |mark| mark.name() == name).count() > 0 {
            self.apply_policies();
            return Ok(Applied::default());
        }
        let mut policies = self.config().policies.clone();
        let found = policies.extract_if(.., |policy| policy.name == name).count() > 0;
        ensure!(found, "no policy is named {}; see `mesh-ctl policy list`", quoted(name));
        self.set("policies", &json!(policies).to_string())
    }

    /// The socket mark whose packets take `path` while it fits `rule`.
    pub fn route_mark(&mut self, rule: String, path: Vec<NodeId>) -> Result<u32> {
        self.parse_rule(&rule)?;
        let from_here = path.first() == Some(&self.config().identity().id);
        ensure!(from_here && path.len() <= MAX_HOPS + 1, "give a path that `route_get` returned");
        let (now, marks) = (self.now(), &mut self.policies.marks);
        if let Some(mark) = marks.iter_mut().find(|mark| mark.rule == rule && mark.path == path) {
            mark.used.1 = now;
            return Ok(mark.value);
        }
        ensure!(marks.len() < MAX_MARKS, "{MAX_MARKS} marks are in use; each lapses when idle");
        let value = loop {
            let value = MARK_BASE | u32::from(rand::random::<u16>());
            if marks.iter().all(|mark| mark.value != value) {
                break value;
            }
        };
        marks.push(Mark { value, rule, path, used: (0, now) });
        self.apply_policies();
        Ok(value)
    }
}
