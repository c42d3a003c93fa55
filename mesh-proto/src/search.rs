//! Searches for addresses, on behalf of held packets, operators and routes in use.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::bucket::Bucket;
use crate::context::{Timer, millis, secs};
use crate::event::{Counter, EventKind};
use crate::io::{Class, Command, Want};
use crate::path::Path;
use crate::wire::Query;
use crate::{Node, NodeId, Time};

/// How long each query of a search waits for a reply.
const WAITS: [Duration; 5] = [millis(250), millis(350), millis(600), millis(900), millis(900)];
/// The queries of a search that is not expected to matter: a refresh, or one that failed before.
const FEW_TRIES: usize = 2;
/// No search outlasts this, even if the rate limit never let it send.
const PATIENCE: Duration = secs(4);
const MAX_SEARCHES: usize = 256;
/// How long an address is not searched for after its first failure, and after many.
const BACK_OFF: (Duration, Duration) = (millis(500), secs(8));
const MAX_FAILURES: usize = 4096;

struct Search {
    began: Time,
    /// When the first query went out.
    asked: Option<Time>,
    tries: usize,
    due: Time,
    wants: Vec<Want>,
    /// Packets that met no route. A sweep sends one to each address, and real traffic sends more.
    misses: u32,
    /// It is for a node known to exist, and so has a budget that a sweep cannot use up.
    known: bool,
}

pub(crate) struct Searches {
    open: BTreeMap<IpAddr, Search>,
    /// For each address not found: until when it is not searched for, and that wait's length.
    failed: BTreeMap<IpAddr, (Time, Duration)>,
    /// Queries for unknown addresses, and for known nodes.
    budgets: [Bucket; 2],
    /// Bounds the loop that a full or broken map would make of releasing packets at once.
    rewrites: Bucket,
    recovery_time: Duration,
}

impl Searches {
    pub fn new() -> Self {
        Self {
            open: BTreeMap::new(),
            failed: BTreeMap::new(),
            budgets: [Bucket::new(10, 40), Bucket::new(10, 30)],
            rewrites: Bucket::new(2000, 4000),
            recovery_time: millis(100),
        }
    }

    pub fn is_open(&self, target: IpAddr) -> bool {
        self.open.contains_key(&target)
    }

    /// T_recover: a running average of the time that this node's searches take.
    pub fn recovery_time(&self) -> Duration {
        self.recovery_time
    }

    /// Ends the back-off for an address that has just been heard from.
    pub fn pardon(&mut self, target: IpAddr) {
        self.failed.remove(&target);
    }

    pub fn expire(&mut self, now: Time) {
        self.failed.retain(|_, (until, _)| now - *until < BACK_OFF.1);
    }
}

impl Node {
    pub(crate) fn is_in_mesh(&self, address: IpAddr) -> bool {
        self.identity.mesh_prefixes.iter().any(|prefix| prefix.contains(&address))
    }

    pub(crate) fn is_ours(&self, address: IpAddr) -> bool {
        self.identity.prefixes.iter().any(|prefix| prefix.contains(&address))
    }

    /// Says that a packet is held. [`Command::Release`] or [`Command::Reject`] follows.
    pub fn handle_miss(&mut self, now: Time, want: Want) {
        self.advance(now);
        let (node, target) = match want {
            Want::Route(key) if key.class != Class::DEFAULT => return self.policy_miss(key),
            Want::Address(address) => (self.routes.prefixes.owner(address), Some(address)),
            Want::Route(key) => {
                let node = self.routes.by_tag.get(&key.node).copied();
                (node, node.map(|node| node.0).or_else(|| self.leftovers.address_of(key.node)))
            }
        };
        if let Some(node) = node {
            self.want(node);
        }
        let Some(target) = target.filter(|target| node.is_some() || !self.is_ours(*target)) else {
            return self.ctx.command(Command::Reject(want));
        };
        if self.is_routed(want, target) {
            let allowed = self.searches.rewrites.take(now);
            node.into_iter().filter(|_| allowed).for_each(|node| self.rewrite(node));
            return self.ctx.command(if allowed {
                Command::Release(want)
            } else {
                Command::Reject(want)
            });
        }
        let backing_off = self.searches.failed.get(&target).is_some_and(|(until, _)| now < *until);
        if backing_off || !self.open_search(target, matches!(want, Want::Route(_)), now, Some(want))
        {
            self.ctx.command(Command::Reject(want));
        }
    }

    fn is_routed(&self, want: Want, target: IpAddr) -> bool {
        match self.routes.prefixes.owner(target) {
            Some(owner) => self.routes.active(owner).is_some(),
            None => {
                matches!(want, Want::Address(_))
                    && !self.is_in_mesh(target)
                    && self.gateways.serve(target)
            }
        }
    }

    /// Searches for a better route to a known node, at `due`.
    pub(crate) fn refresh(&mut self, node: NodeId, due: Time) {
        self.open_search(node.0, true, due, None);
    }

    /// Begins a search or joins one. Returns false if there are too many.
    pub(crate) fn open_search(
        &mut self,
        target: IpAddr,
        known: bool,
        due: Time,
        want: Option<Want>,
    ) -> bool {
        if !self.searches.is_open(target) && self.searches.open.len() >= MAX_SEARCHES {
            self.ctx.count(Counter::SearchesRefused);
            let spare = self.searches.open.iter().filter(|(_, search)| !search.known);
            let weakest = spare.min_by_key(|(_, search)| (search.misses, search.began));
            let Some(weakest) = weakest.map(|(target, _)| *target) else { return false };
            self.give_up(weakest);
        }
        let new =
            Search { began: due, asked: None, tries: 0, due, wants: Vec::new(), misses: 0, known };
        let search = self.searches.open.entry(target).or_insert(new);
        search.known |= known;
        search.misses = search.misses.saturating_add(1);
        search.wants.extend(want.filter(|want| !search.wants.contains(want)));
        let due = search.due;
        self.ctx.wake_by(Timer::Searches, due);
        true
    }

    /// Sends the queries that are due and that the budgets allow, and ends searches that are spent.
    pub(crate) fn pump_searches(&mut self) {
        let now = self.ctx.now;
        let due = self.searches.open.iter().filter(|(_, search)| search.due <= now);
        let mut due: Vec<_> =
            due.map(|(target, search)| (search.misses, search.began, *target)).collect();
        due.sort_unstable();
        for (_, _, target) in due.into_iter().rev() {
            self.pump_search(target);
        }
        if let Some(next) = self.searches.open.values().map(|search| search.due).min() {
            self.ctx.wake_by(Timer::Searches, next);
        }
    }

    fn pump_search(&mut self, target: IpAddr) {
        let now = self.ctx.now;
        let optional = self.routes.active(NodeId(target)).is_some()
            || self.searches.failed.contains_key(&target);
        let inside = self.is_in_mesh(target);
        let Some(search) = self.searches.open.get_mut(&target) else { return };
        if search.tries >= if optional { FEW_TRIES } else { WAITS.len() }
            || now - search.began >= PATIENCE
        {
            return self.give_up(target);
        }
        // An address outside the mesh is not asked for. It only waits for a gateway to appear.
        let floods = inside || search.known;
        let budget = &mut self.searches.budgets[usize::from(search.known)];
        if floods && !budget.take(now) {
            search.due = budget.ready_at();
            return;
        }
        search.due = now + WAITS[search.tries];
        search.tries += 1;
        if floods {
            let insist = search.tries > 1;
            search.asked.get_or_insert(now);
            let (stamp, min_signal) =
                (self.ctx.next_stamp(), self.ctx.settings.preemptive.threshold());
            self.ctx.count(Counter::QueriesSent);
            self.broadcast(Query {
                report: self.own_report(stamp, Path::at(self.ctx.id)),
                target,
                min_signal,
                insist,
            });
        }
    }

    fn give_up(&mut self, target: IpAddr) {
        let Some(search) = self.searches.open.remove(&target) else { return };
        self.search_ended(target, false);
        if self.routes.active(NodeId(target)).is_some() {
            return;
        }
        self.forget_destination(NodeId(target));
        self.review_gateways();
        if search.asked.is_some() && self.searches.failed.len() < MAX_FAILURES {
            let wait = self
                .searches
                .failed
                .get(&target)
                .map_or(BACK_OFF.0, |(_, wait)| (*wait * 2).min(BACK_OFF.1));
            self.searches.failed.insert(target, (self.ctx.now + wait, wait));
        }
        let reason = match search.known || self.is_in_mesh(target) {
            true => "no node answered the search",
            false => "it is outside the mesh, and no gateway is known",
        };
        self.ctx.rare_event(EventKind::Unreachable, target, reason);
        search.wants.into_iter().for_each(|want| self.ctx.command(Command::Reject(want)));
    }

    pub(crate) fn search_succeeded(&mut self, target: IpAddr, owner: NodeId) {
        self.searches.failed.remove(&target);
        let Some(search) = self.searches.open.remove(&target) else { return };
        if let Some(took) = search.asked.map(|asked| self.ctx.now - asked) {
            self.searches.recovery_time = (self.searches.recovery_time * 7 + took) / 8;
            self.ctx.command(Command::Discovered(took));
        }
        self.release(owner, search.wants);
        self.search_ended(target, true);
    }

    /// There is a route to `node` where there was none. Packets need not wait for their own reply.
    pub(crate) fn release_for(&mut self, node: NodeId) {
        let served = |(target, search): (&IpAddr, &Search)| {
            !search.wants.is_empty() && self.routes.prefixes.owner(*target) == Some(node)
        };
        let targets: Vec<_> =
            self.searches.open.iter().filter(|open| served(*open)).map(|(t, _)| *t).collect();
        for target in targets {
            let Some(search) = self.searches.open.get_mut(&target) else { continue };
            let wants = std::mem::take(&mut search.wants);
            if search.asked.is_none() && !self.requests.waits_for(target) {
                self.searches.open.remove(&target);
            }
            self.release(node, wants);
        }
    }

    fn release(&mut self, node: NodeId, wants: Vec<Want>) {
        let Some(destination) = self.routes.get(node).filter(|_| !wants.is_empty()) else { return };
        if let Some(path) = destination.active().filter(|_| !destination.is_wanted(self.ctx.now)) {
            self.ctx.event(
                EventKind::RouteFound,
                node,
                format_args!("packets were waiting; now {path}"),
            );
        }
        self.want(node);
        wants.into_iter().for_each(|want| self.ctx.command(Command::Release(want)));
    }

    /// Lets packets go that waited for a gateway, if there is one for them now.
    pub(crate) fn release_outbound(&mut self) {
        let served = |(target, search): &(&IpAddr, &Search)| {
            !search.known && !self.is_in_mesh(**target) && self.gateways.serve(**target)
        };
        for target in self.searches.open.iter().filter(served).map(|(t, _)| *t).collect::<Vec<_>>()
        {
            self.searches.open.remove(&target);
            self.ctx.command(Command::Release(Want::Address(target)));
            self.search_ended(target, true);
        }
    }

    /// The mesh has grown or healed, so what could not be found may be there now.
    pub(crate) fn retry_searches(&mut self) {
        self.searches.failed.clear();
        // Gives the neighbour the hello by which it, too, sees the link as usable.
        let soon = self.ctx.now + millis(120);
        for search in self.searches.open.values_mut() {
            (search.due, search.tries) = (search.due.min(soon), search.tries.min(1));
            self.ctx.wake_by(Timer::Searches, soon);
        }
    }
}
