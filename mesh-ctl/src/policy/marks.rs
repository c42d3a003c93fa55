//! The socket marks by which programs use the routes that they have asked for.

use std::time::Duration;

use anyhow::{Result, ensure};
use mesh_datapath::Datapath;
use mesh_proto::{NodeId, Time};

use super::Policies;
use crate::config::{self, Fallback, Match};

const MAX_MARKS: usize = 64;
/// The high half of every mark. The low half is random, so that a restart does not reuse one.
const MARK_BASE: u32 = 0x6D63_0000;
/// How long a mark outlives its last packet.
const MARK_LIFETIME: Duration = Duration::from_secs(60);

/// A route that a program has asked to use.
pub struct Mark {
    value: u32,
    pub rule: String,
    pub path: Vec<NodeId>,
    /// Its packets so far, and when that number last changed.
    used: (u64, Time),
}

impl Mark {
    /// No policy of the config can have this name.
    fn name(&self) -> String {
        format!("mark:{:#x}", self.value)
    }

    pub fn policy(&self) -> config::Policy {
        let matches = Match { mark: Some(self.value), ..Match::default() };
        config::Policy {
            name: self.name(),
            matches,
            rule: self.rule.clone(),
            fallback: Fallback::Best,
            gateway: None,
        }
    }
}

impl Policies {
    /// The mark for this rule and path, and whether it is new.
    pub fn mark(&mut self, now: Time, rule: String, path: Vec<NodeId>) -> Result<(u32, bool)> {
        let marks = &mut self.marks;
        if let Some(mark) = marks.iter_mut().find(|mark| mark.rule == rule && mark.path == path) {
            mark.used.1 = now;
            return Ok((mark.value, false));
        }
        ensure!(marks.len() < MAX_MARKS, "{MAX_MARKS} marks are in use; each lapses when idle");
        let value = loop {
            let value = MARK_BASE | u32::from(rand::random::<u16>());
            if marks.iter().all(|mark| mark.value != value) {
                break value;
            }
        };
        marks.push(Mark { value, rule, path, used: (0, now) });
        Ok((value, true))
    }

    /// Returns whether a mark had this name.
    pub fn remove_mark(&mut self, name: &str) -> bool {
        self.marks.extract_if(.., |mark| mark.name() == name).count() > 0
    }

    /// Ends the marks that are no longer used, and returns whether there were any.
    pub fn expire_marks(&mut self, now: Time, datapath: &Datapath) -> bool {
        if self.marks.is_empty() {
            return false;
        }
        let (mut marks, counted) = (std::mem::take(&mut self.marks), datapath.class_stats());
        for mark in &mut marks {
            let (packets, _) = self.sent(&mark.name(), &counted);
            if packets != mark.used.0 {
                mark.used = (packets, now);
            }
        }
        let lapsed = marks.extract_if(.., |mark| now - mark.used.1 >= MARK_LIFETIME).count();
        self.marks = marks;
        lapsed > 0
    }
}
