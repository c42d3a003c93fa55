//! Finds out whether another node has one of our addresses.
//!
//! Any report from that node shows it. A node that has nothing to report floods a claim now and
//! then, but only while it hears no other claim, so the whole mesh carries about one a second.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use mesh_common::header::MAX_HOPS;

use crate::context::{Timer, secs};
use crate::event::EventKind;
use crate::wire::{Claim, Report, Stamp};
use crate::{Node, NodeId, Time};

const FIRST_DELAY: Duration = secs(2);
const INTERVAL: Duration = secs(1800);
/// The quiet that a routine claim waits for.
const QUIET: Duration = secs(1);
const MAX_POSTPONEMENT: Duration = secs(120);
/// The least time between the claims that tell a duplicate about us.
const RETORT_GAP: Duration = secs(20);
/// Our own words from before a restart can be under way for this long.
const OWN_ECHO: Duration = secs(1);
const MEMORY: Duration = secs(10);
const MAX_SEEN: usize = 2048;

pub(crate) struct Claims {
    seen: BTreeMap<Stamp, Time>,
    last_heard: Time,
    /// How long the next claim is put off if the mesh is not quiet. `None` before the first link.
    postponement: Option<Duration>,
    retorted: Time,
    started: Time,
}

impl Claims {
    pub fn new(now: Time) -> Self {
        let never = Time::NEVER;
        Self {
            seen: BTreeMap::new(),
            last_heard: never,
            postponement: None,
            retorted: never,
            started: now,
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.seen.retain(|_, at| now - *at < MEMORY);
    }
}

impl Node {
    fn own_addresses(&self) -> impl Iterator<Item = IpAddr> + '_ {
        let hosts = self
            .identity
            .prefixes
            .iter()
            .filter(|prefix| prefix.prefix_len() == prefix.max_prefix_len());
        hosts.map(IpNet::addr)
    }

    pub(crate) fn schedule_first_claim(&mut self) {
        if self.claims.postponement.is_none() {
            self.claims.postponement = Some(FIRST_DELAY);
            let delay = self.ctx.jitter(FIRST_DELAY, 0.5, 1.0);
            self.ctx.wake_within(Timer::Claim, delay);
        }
    }

    pub(crate) fn claim_when_quiet(&mut self) {
        let mut gap = INTERVAL;
        if self.ctx.now - self.claims.last_heard < QUIET {
            gap = self.claims.postponement.unwrap_or(FIRST_DELAY);
            self.claims.postponement = Some((gap * 2).min(MAX_POSTPONEMENT));
        } else {
            self.claim();
        }
        let gap = self.ctx.jitter(gap, 0.3, 1.0);
        self.ctx.wake_within(Timer::Claim, gap);
    }

    fn claim(&mut self) {
        let (stamp, addresses) = (self.ctx.next_stamp(), self.own_addresses().collect());
        self.broadcast(Claim { stamp, addresses, hops_left: MAX_HOPS as u8 });
    }

    pub(crate) fn handle_claim(&mut self, claim: Claim) {
        let now = self.ctx.now;
        let Some(origin) = claim.addresses.first().map(|address| NodeId(*address)) else { return };
        if claim.stamp.boot == self.ctx.stamp.boot || self.claims.seen.contains_key(&claim.stamp) {
            return;
        }
        if self.claims.seen.len() >= MAX_SEEN {
            return self.ctx.table_full("claims");
        }
        if !self.floods.allow(now, origin) {
            return;
        }
        self.claims.seen.insert(claim.stamp, now);
        self.claims.last_heard = now;
        claim.addresses.iter().for_each(|address| self.searches.pardon(*address));
        self.check_addresses(|address| claim.addresses.contains(&address));
        if let Some(hops_left) = claim.hops_left.checked_sub(1).filter(|left| *left > 0) {
            self.broadcast(Claim { hops_left, ..claim });
        }
    }

    pub(crate) fn check_for_duplicate(&mut self, report: &Report) {
        let said = self.ctx.now - Duration::from_millis(report.age_ms.into());
        if report.stamp.boot != self.ctx.stamp.boot && said > self.claims.started + OWN_ECHO {
            self.check_addresses(|address| report.prefixes.contains(&address.into()));
        }
    }

    fn check_addresses(&mut self, is_theirs: impl Fn(IpAddr) -> bool) {
        let shared = self.own_addresses().find(|address| is_theirs(*address));
        shared.into_iter().for_each(|address| self.duplicate_found(address));
    }

    pub(crate) fn duplicate_found(&mut self, address: IpAddr) {
        let reason = "another node has this address too; give one of them a different one";
        self.ctx.rare_event(EventKind::DuplicateAddress, address, reason);
        if self.ctx.now - self.claims.retorted >= RETORT_GAP {
            self.claims.retorted = self.ctx.now;
            self.claim();
        }
    }
}
