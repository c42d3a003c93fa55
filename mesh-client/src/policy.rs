//! Routes by rule, and the policies that bind traffic to rules.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::view::{FoundRoute, PolicyState};
use crate::{Client, Error, Request};

/// A policy, with the keys that it has in the config.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Policy {
    pub name: String,
    #[serde(default, rename = "match")]
    pub matches: BTreeMap<String, serde_json::Value>,
    /// Empty if the policy only names a gateway.
    #[serde(default)]
    pub rule: String,
    /// `best` or `reject`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fallback: Option<String>,
}

/// A policy in force, and what has become of its traffic.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PolicyStatus {
    #[serde(flatten)]
    pub policy: Policy,
    pub tx_packets: u64,
    pub tx_bytes: u64,
    #[serde(flatten)]
    pub state: PolicyState,
}

/// A [`Policy`] or a [`PolicyStatus`], with the gateway that the policy names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Steered<T> {
    #[serde(flatten)]
    pub policy: T,
    /// Its address or name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gateway: Option<String>,
}

impl Client {
    /// Discovers the routes to `address` that fit `rule`, best first. There may be none.
    pub fn routes_by_rule(
        &mut self,
        address: IpAddr,
        rule: &str,
    ) -> Result<Vec<FoundRoute>, Error> {
        self.call(&Request::RouteGet { address, rule: Some(rule.into()) })
    }

    /// A socket mark (`SO_MARK`) whose packets take `route`, which a search under `rule` returned.
    ///
    /// While that route is broken or does not fit, they take another that fits, or else the
    /// ordinary one. The mark lapses after a minute without packets, and when the daemon restarts.
    pub fn mark_for(&mut self, rule: &str, route: &FoundRoute) -> Result<u32, Error> {
        self.call(&Request::RouteMark { rule: rule.into(), path: route.path.clone() })
    }
}
