//! Finds out whether another node has one of our addresses.
//!
//! Its record shows it, and so does any report from it. While nodes of the first release are about,
//! each node also floods a claim now and then, but only while it hears no other claim, so the whole
//! mesh carries about one a second.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use mesh_common::header::MAX_HOPS;

use super::Directory;
use crate::context::{Context, Timer};
use crate::event::EventKind;
use crate::link::Links;
use crate::units::secs;
use crate::wire::{Claim, ItemKind, Report, Stamp};
use crate::{NodeId, Time};

const FIRST_DELAY: Duration = secs(2);
const INTERVAL: Duration = secs(1800);
/// The quiet that a routine claim waits for.
const QUIET: Duration = secs(1);
const MAX_POSTPONEMENT: Duration = secs(120);
/// The least time between the claims that tell a duplicate about us.
const RETORT_GAP: Duration = secs(20);
/// Our own words from before a restart can be under way for this long.
const OWN_ECHO: Duration = secs(1);
/// A node that has been renumbered has its old record beside the new one for less than this.
const RENUMBERING: Duration = secs(8);
const MEMORY: Duration = secs(10);
const MAX_SEEN: usize = 2048;

pub(super) struct Claims {
    seen: BTreeMap<Stamp, Time>,
    last_heard: Time,
    /// How long the next claim is put off if the mesh is not quiet. `None` until one is needed.
    postponement: Option<Duration>,
    retorted: Time,
    started: Time,
    /// Since when another record has had one of our addresses.
    contested: Option<Time>,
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
            contested: None,
        }
    }
}

pub(super) fn complain(ctx: &mut Context, address: IpAddr) {
    let reason = "another node has this address too; give one of them a different one";
    ctx.rare_event(EventKind::DuplicateAddress, address, reason);
}

impl Directory {
    pub fn claim_when_quiet(&mut self, ctx: &mut Context, links: &mut Links) {
        let mut gap = INTERVAL;
        if ctx.now - self.claims.last_heard < QUIET {
            gap = self.claims.postponement.unwrap_or(FIRST_DELAY);
            self.claims.postponement = Some((gap * 2).min(MAX_POSTPONEMENT));
        } else {
            self.claim(ctx, links);
        }
        let gap = ctx.jitter(gap, 0.3, 1.0);
        ctx.wake_within(Timer::Claim, gap);
    }

    fn claim(&mut self, ctx: &mut Context, links: &mut Links) {
        if self.watch.is_mixed() {
            let (stamp, addresses) = (ctx.next_stamp(), self.own.addresses.clone());
            links.broadcast(ctx, Claim { stamp, addresses, hops_left: MAX_HOPS as u8 });
        }
    }

    /// The author of a claim that has not been here before.
    pub fn new_claimant(&mut self, ctx: &mut Context, claim: &Claim) -> Option<NodeId> {
        if claim.stamp.boot == ctx.stamp.boot || self.claims.seen.contains_key(&claim.stamp) {
            return None;
        }
        if self.claims.seen.len() >= MAX_SEEN {
            ctx.table_full("claims");
            return None;
        }
        claim.addresses.first().copied().map(NodeId)
    }

    pub fn take_claim(&mut self, ctx: &mut Context, links: &mut Links, claim: Claim) {
        self.claims.seen.insert(claim.stamp, ctx.now);
        self.claims.last_heard = ctx.now;
        self.check_addresses(ctx, links, |address| claim.addresses.contains(&address));
        if let Some(node) = claim.addresses.first().copied().map(NodeId) {
            let known = self.hearsay.get(node.tag()).map(|said| said.prefixes.clone());
            let claimed = || claim.addresses.iter().copied().map(IpNet::from).collect();
            self.hear_of(ctx, node, &known.unwrap_or_else(claimed), false);
        }
        if let Some(hops_left) = claim.hops_left.checked_sub(1).filter(|left| *left > 0) {
            links.broadcast(ctx, Claim { hops_left, ..claim });
        }
    }

    pub(super) fn tend_claims(&mut self, ctx: &mut Context) {
        self.claims.seen.retain(|_, at| ctx.now - *at < MEMORY);
        if self.watch.is_mixed() && self.claims.postponement.is_none() {
            self.claims.postponement = Some(FIRST_DELAY);
            let delay = ctx.jitter(FIRST_DELAY, 0.2, 0.7);
            ctx.wake_within(Timer::Claim, delay);
        }
        let has = |node: NodeId, address: &IpAddr| {
            let record = self.store.live(node.tag()).filter(|_| node != ctx.id);
            record
                .and_then(|it| it.says::<Vec<IpAddr>>(ItemKind::ADDRESSES))
                .is_some_and(|it| it.contains(address))
        };
        let is_shared =
            |address: &&IpAddr| self.owners.of(&(**address).into()).any(|it| has(it, address));
        let shared = self.own.addresses.iter().find(is_shared).copied();
        self.claims.contested = shared.map(|_| self.claims.contested.unwrap_or(ctx.now));
        if let Some((address, since)) = shared.zip(self.claims.contested)
            && ctx.now - since >= RENUMBERING
        {
            complain(ctx, address);
        }
    }

    pub fn check_for_duplicate(&mut self, ctx: &mut Context, links: &mut Links, report: &Report) {
        let said = ctx.now - Duration::from_millis(report.age_ms.into());
        // A report does not tell addresses from announced hosts, and a record does.
        let origin = report.path.origin;
        let recorded = origin != ctx.id && self.has_record(origin);
        if !recorded && report.stamp.boot != ctx.stamp.boot && said > self.claims.started + OWN_ECHO
        {
            self.check_addresses(ctx, links, |address| report.prefixes.contains(&address.into()));
        }
    }

    fn check_addresses(
        &mut self,
        ctx: &mut Context,
        links: &mut Links,
        is_theirs: impl Fn(IpAddr) -> bool,
    ) {
        let shared = self.own.addresses.iter().copied().find(|address| is_theirs(*address));
        shared.into_iter().for_each(|address| self.duplicate_found(ctx, links, address));
    }

    pub fn duplicate_found(&mut self, ctx: &mut Context, links: &mut Links, address: IpAddr) {
        complain(ctx, address);
        if ctx.now - self.claims.retorted >= RETORT_GAP {
            self.claims.retorted = ctx.now;
            self.claim(ctx, links);
        }
    }
}
