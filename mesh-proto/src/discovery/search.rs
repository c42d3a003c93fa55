//! Searches for addresses, on behalf of held packets, operators and routes in use.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::{Discovery, serving};
use crate::context::Timer;
use crate::event::{Counter, EventKind};
use crate::io::{Command, GatewayEntry, Want};
use crate::mesh::Mesh;
use crate::path::Path;
use crate::units::{Bucket, millis, secs};
use crate::wire::Query;
use crate::{NodeId, Time};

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

pub(super) struct Searches {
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
}

impl Discovery {
    pub fn is_searching(&self, target: IpAddr) -> bool {
        self.searches.open.contains_key(&target)
    }

    /// T_recover: a running average of the time that this node's searches take.
    pub fn recovery_time(&self) -> Duration {
        self.searches.recovery_time
    }

    /// Ends the back-off for an address that has just been heard from.
    pub fn pardon(&mut self, target: IpAddr) {
        self.searches.failed.remove(&target);
    }

    pub fn expire_searches(&mut self, now: Time) {
        self.searches.failed.retain(|_, (until, _)| now - *until < BACK_OFF.1);
    }

    /// Finds an ordinary route for a held packet. `gateways` are those in the forwarding plane.
    pub fn handle_miss(&mut self, mesh: &mut Mesh, want: Want, gateways: &[GatewayEntry]) {
        let now = mesh.ctx.now;
        let (node, target) = match want {
            Want::Address(address) => (mesh.directory.owner(address), Some(address)),
            Want::Route(key) => {
                let node = mesh.routes.tagged(key.node);
                (
                    node,
                    node.map(|node| node.0).or_else(|| mesh.directory.leftover_address(key.node)),
                )
            }
        };
        if let Some(node) = node {
            mesh.want(node);
        }
        let Some(target) =
            target.filter(|target| node.is_some() || !mesh.directory.is_ours(*target))
        else {
            return mesh.ctx.command(Command::Reject(want));
        };
        if self.is_routed(mesh, want, target, gateways) {
            let allowed = self.searches.rewrites.take(now);
            node.into_iter()
                .filter(|_| allowed)
                .for_each(|node| mesh.routes.rewrite(&mut mesh.ctx, node));
            return mesh.ctx.command(if allowed {
                Command::Release(want)
            } else {
                Command::Reject(want)
            });
        }
        let backing_off = self.searches.failed.get(&target).is_some_and(|(until, _)| now < *until);
        if backing_off
            || !self.open_search(mesh, target, matches!(want, Want::Route(_)), now, Some(want))
        {
            mesh.ctx.command(Command::Reject(want));
        }
    }

    fn is_routed(
        &self,
        mesh: &Mesh,
        want: Want,
        target: IpAddr,
        gateways: &[GatewayEntry],
    ) -> bool {
        match mesh.directory.owner(target) {
            Some(owner) => mesh.routes.active(owner).is_some(),
            None => {
                matches!(want, Want::Address(_))
                    && !mesh.directory.is_in_mesh(target)
                    && serving(gateways, target).next().is_some()
            }
        }
    }

    /// Searches for a better route to a known node, at `due`.
    pub fn refresh(&mut self, mesh: &mut Mesh, node: NodeId, due: Time) {
        self.open_search(mesh, node.0, true, due, None);
    }

    /// Searches for a node that an earlier daemon had a route to.
    pub fn rediscover(&mut self, mesh: &mut Mesh, address: IpAddr) {
        self.open_search(mesh, address, true, mesh.ctx.now, None);
    }

    /// Gives an open search all of its queries again, and sends the first of them now.
    pub(super) fn restart_search(&mut self, mesh: &mut Mesh, target: IpAddr) {
        if let Some(search) = self.searches.open.get_mut(&target) {
            (search.tries, search.began, search.due) = (0, mesh.ctx.now, mesh.ctx.now);
            mesh.ctx.wake_by(Timer::Searches, mesh.ctx.now);
        }
    }

    /// Begins a search or joins one. Returns false if there are too many.
    pub(super) fn open_search(
        &mut self,
        mesh: &mut Mesh,
        target: IpAddr,
        known: bool,
        due: Time,
        want: Option<Want>,
    ) -> bool {
        if !self.is_searching(target) && self.searches.open.len() >= MAX_SEARCHES {
            mesh.ctx.count(Counter::SearchesRefused);
            let spare = self.searches.open.iter().filter(|(_, search)| !search.known);
            let weakest = spare.min_by_key(|(_, search)| (search.misses, search.began));
            let Some(weakest) = weakest.map(|(target, _)| *target) else { return false };
            self.give_up(mesh, weakest);
        }
        let new =
            Search { began: due, asked: None, tries: 0, due, wants: Vec::new(), misses: 0, known };
        let search = self.searches.open.entry(target).or_insert(new);
        search.known |= known;
        search.misses = search.misses.saturating_add(1);
        search.wants.extend(want.filter(|want| !search.wants.contains(want)));
        let due = search.due;
        mesh.ctx.wake_by(Timer::Searches, due);
        true
    }

    /// Sends the queries that are due and that the budgets allow, and ends searches that are spent.
    pub fn pump_searches(&mut self, mesh: &mut Mesh) {
        let now = mesh.ctx.now;
        let due = self.searches.open.iter().filter(|(_, search)| search.due <= now);
        let mut due: Vec<_> =
            due.map(|(target, search)| (search.misses, search.began, *target)).collect();
        due.sort_unstable();
        for (_, _, target) in due.into_iter().rev() {
            self.pump_search(mesh, target);
        }
        if let Some(next) = self.searches.open.values().map(|search| search.due).min() {
            mesh.ctx.wake_by(Timer::Searches, next);
        }
    }

    fn pump_search(&mut self, mesh: &mut Mesh, target: IpAddr) {
        let now = mesh.ctx.now;
        let optional = mesh.routes.active(NodeId(target)).is_some()
            || self.searches.failed.contains_key(&target);
        let inside = mesh.directory.is_in_mesh(target);
        let Some(search) = self.searches.open.get_mut(&target) else { return };
        if search.tries >= if optional { FEW_TRIES } else { WAITS.len() }
            || now - search.began >= PATIENCE
        {
            return self.give_up(mesh, target);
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
                (mesh.ctx.next_stamp(), mesh.ctx.settings.preemptive.threshold());
            mesh.ctx.count(Counter::QueriesSent);
            let report = mesh.directory.own_report(stamp, Path::at(mesh.ctx.id));
            let query =
                (Query { report, target, min_signal, insist }, mesh.ctx.capabilities).into();
            for port in mesh.links.flood_ports() {
                self.flood_port(mesh, port, &query);
            }
        }
    }

    fn give_up(&mut self, mesh: &mut Mesh, target: IpAddr) {
        let Some(search) = self.searches.open.remove(&target) else { return };
        self.search_ended(mesh, target, false);
        if mesh.routes.active(NodeId(target)).is_some() {
            return;
        }
        mesh.forget(NodeId(target));
        self.abandoned.push_back(NodeId(target));
        if search.asked.is_some() && self.searches.failed.len() < MAX_FAILURES {
            let wait = self
                .searches
                .failed
                .get(&target)
                .map_or(BACK_OFF.0, |(_, wait)| (*wait * 2).min(BACK_OFF.1));
            self.searches.failed.insert(target, (mesh.ctx.now + wait, wait));
        }
        let reason = match search.known || mesh.directory.is_in_mesh(target) {
            true => "no node answered the search",
            false => "it is outside the mesh, and no gateway is known",
        };
        mesh.ctx.rare_event(EventKind::Unreachable, target, reason);
        search.wants.into_iter().for_each(|want| mesh.ctx.command(Command::Reject(want)));
    }

    pub fn search_succeeded(&mut self, mesh: &mut Mesh, target: IpAddr, owner: NodeId) {
        self.searches.failed.remove(&target);
        let Some(search) = self.searches.open.remove(&target) else { return };
        if let Some(took) = search.asked.map(|asked| mesh.ctx.now - asked) {
            self.searches.recovery_time = (self.searches.recovery_time * 7 + took) / 8;
            mesh.ctx.command(Command::Discovered(took));
        }
        self.release(mesh, owner, search.wants);
        self.search_ended(mesh, target, true);
    }

    /// There is a route to `node` where there was none. Packets need not wait for their own reply.
    pub fn release_for(&mut self, mesh: &mut Mesh, node: NodeId) {
        let served = |(target, search): (&IpAddr, &Search)| {
            !search.wants.is_empty() && mesh.directory.owner(*target) == Some(node)
        };
        let targets: Vec<_> =
            self.searches.open.iter().filter(|open| served(*open)).map(|(t, _)| *t).collect();
        for target in targets {
            let Some(search) = self.searches.open.get_mut(&target) else { continue };
            let wants = std::mem::take(&mut search.wants);
            if search.asked.is_none() && !self.questions.waits_for(target) {
                self.searches.open.remove(&target);
            }
            self.release(mesh, node, wants);
        }
    }

    fn release(&mut self, mesh: &mut Mesh, node: NodeId, wants: Vec<Want>) {
        let Some(destination) = mesh.routes.get(node).filter(|_| !wants.is_empty()) else { return };
        if let Some(path) = destination.active().filter(|_| !destination.is_wanted(mesh.ctx.now)) {
            mesh.ctx.event(
                EventKind::RouteFound,
                node,
                format_args!("packets were waiting; now {path}"),
            );
        }
        mesh.want(node);
        wants.into_iter().for_each(|want| mesh.ctx.command(Command::Release(want)));
    }

    /// Lets packets go that waited for a gateway, if there is one for them now.
    pub fn release_outbound(&mut self, mesh: &mut Mesh, gateways: &[GatewayEntry]) {
        let served = |(target, search): &(&IpAddr, &Search)| {
            !search.known
                && !mesh.directory.is_in_mesh(**target)
                && serving(gateways, **target).next().is_some()
        };
        for target in self.searches.open.iter().filter(served).map(|(t, _)| *t).collect::<Vec<_>>()
        {
            self.searches.open.remove(&target);
            mesh.ctx.command(Command::Release(Want::Address(target)));
            self.search_ended(mesh, target, true);
        }
    }

    /// The mesh has grown or healed, so what could not be found may be there now.
    pub fn retry_searches(&mut self, mesh: &mut Mesh) {
        self.searches.failed.clear();
        // Gives the neighbour the hello by which it, too, sees the link as usable.
        let soon = mesh.ctx.now + millis(120);
        for search in self.searches.open.values_mut() {
            (search.due, search.tries) = (search.due.min(soon), search.tries.min(1));
            mesh.ctx.wake_by(Timer::Searches, soon);
        }
    }
}
