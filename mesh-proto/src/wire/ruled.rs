//! The messages of discovery under a rule.

use std::net::IpAddr;

use mesh_common::Dbm;
use serde::{Deserialize, Serialize};

use super::Stamp;
use crate::path::Path;
use crate::rule::{MAX_COPIES, Rule, Tallies};

/// A route being measured under a rule.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Survey {
    pub stamp: Stamp,
    pub rule: Rule,
    /// Routes without a weaker link rank before all others.
    pub min_signal: Dbm,
    /// From the source. In a query it ends at the sender, and in a check it is the whole way.
    pub path: Path,
    /// Of the way from the source to the sender.
    pub tallies: Tallies,
}

/// Floods in search of routes to `target` that fit a rule.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RuleQuery {
    pub survey: Survey,
    pub target: IpAddr,
    /// The most copies that each relay forwards.
    pub allowance: u8,
    /// Each relay also sends its first copies to its lossy neighbours by unicast.
    pub insist: bool,
}

/// Travels along a route in use, and measures it again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RuleCheck {
    pub survey: Survey,
}

/// Takes a route's metrics from its last node back to its source.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RuleReply {
    /// That of the query or check.
    pub stamp: Stamp,
    /// From the node that replies to the source.
    pub path: Path,
    pub tallies: Tallies,
    /// The length of the replier's prefix that covers a query's target. A gateway's is zero.
    pub prefix_len: u8,
}

impl RuleQuery {
    pub(super) fn is_valid(&self) -> bool {
        let Survey { rule, path, tallies, .. } = &self.survey;
        path.is_valid() && rule.is_sound(tallies, path.hops.len()) && self.allowance <= MAX_COPIES
    }
}

impl RuleCheck {
    pub(super) fn is_valid(&self) -> bool {
        let Survey { rule, path, tallies, .. } = &self.survey;
        let links = tallies.links();
        path.is_valid() && links < path.hops.len() && rule.is_sound(tallies, links)
    }
}
