//! What `policy` and programs ask of the daemon.

use std::time::Duration;

use anyhow::{Result, ensure};
use mesh_client::{Applied, PolicyStatus, Steered};
use mesh_common::header::MAX_HOPS;
use mesh_proto::NodeId;
use mesh_proto::rule::Rule;
use mesh_proto::settings::text::quoted;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Daemon, Handle};
use crate::policy::Battery;

const TICK: Duration = Duration::from_secs(1);

/// Keeps the battery level fresh, and ends the marks that are no longer used.
pub async fn tend(handle: Handle) {
    let mut battery = Battery::default();
    loop {
        handle.with(|daemon| {
            let level = battery.read(daemon.config().battery_file.as_deref());
            level.iter().flatten().for_each(|level| daemon.node.set_battery(*level));
            let words = |fault| format!("The battery level stays as it last was: {fault:#}");
            daemon.problems.set("battery", level.err().map(words));
            if daemon.policies.expire_marks(daemon.now(), &daemon.datapath)
                | daemon.policies.find_gateways(daemon.store.config(), &daemon.node)
            {
                daemon.apply_policies();
            }
            let absent = daemon.policies.absent_gateways(daemon.config(), &daemon.node);
            daemon.problems.set("policies' gateways", absent);
        });
        tokio::time::sleep(TICK).await;
    }
}

impl Daemon {
    /// Puts the config's policies and the marks into force. A failure is shown by `status`.
    pub fn apply_policies(&mut self) {
        let (now, config) = (self.now(), self.store.config());
        let problem = self.policies.write(now, config, &mut self.datapath, &mut self.node).err();
        let problem = problem.map(|error| format!("The policies are not in force: {error:#}"));
        self.problems.set("policies", problem);
    }

    pub fn parse_rule(&self, rule: &str) -> Result<Rule> {
        Ok(Rule::parse(rule, &self.config().rule_variables)?)
    }

    pub fn policy_list(&self) -> Result<Vec<PolicyStatus>> {
        self.policies.list(self.config(), &self.datapath, &self.node)
    }

    pub(super) fn steered_policies(&self) -> Result<Vec<Steered<PolicyStatus>>> {
        let steered = |policy: PolicyStatus| {
            let own = self.config().policies.iter().find(|it| it.name == policy.policy.name);
            Steered { gateway: own.and_then(|it| it.gateway.clone()), policy }
        };
        Ok(self.policy_list()?.into_iter().map(steered).collect())
    }

    pub fn policy_add(&mut self, policy: &impl Serialize, first: bool) -> Result<Applied> {
        let mut policies: Vec<Value> = self.config().policies.iter().map(|it| json!(it)).collect();
        policies.insert(if first { 0 } else { policies.len() }, json!(policy));
        self.set("policies", &json!(policies).to_string())
    }

    pub fn policy_remove(&mut self, name: &str) -> Result<Applied> {
        if self.policies.remove_mark(name) {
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
        let (value, is_new) = self.policies.mark(self.now(), rule, path)?;
        if is_new {
            self.apply_policies();
        }
        Ok(value)
    }
}
