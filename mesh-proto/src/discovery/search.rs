//! Searches for addresses, on behalf of held packets, operators and routes in use.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::Discovery;
use super::held::release;
use crate::context::Timer;
use crate::event::{Counter, EventKind};
use crate::io::{Command, Want};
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
    recovery_time: Duration,
}

impl Searches {
    pub fn new() -> Self {
        Self {
            open: BTreeMap::new(),
            failed: BTreeMap::new(),
            budgets: [Bucket::new(10, 40), Bucket::new(10, 30)],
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

    /// Searches for a better route to a known node, at `due`.
    pub fn refresh(&mut self, mesh: &mut Mesh, node: NodeId, due: Time) {
        self.open_search(mesh, node.0, true, due, None);
    }

    /// Searches for `target` now, unless that has failed lately. Returns whether it does.
    pub fn seek(
        &mut self,
        mesh: &mut Mesh,
        target: IpAddr,
        known: bool,
        want: Option<Want>,
    ) -> bool {
        let now = mesh.ctx.now;
        let backing_off = self.searches.failed.get(&target).is_some_and(|(until, _)| now < *until);
        !backing_off && self.open_search(mesh, target, known, now, want)
    }

    /// The targets of the open searches that are `wanted`, given whether each is a known node.
    pub(super) fn targets(&self, wanted: impl Fn(IpAddr, bool) -> bool) -> Vec<IpAddr> {
        let open = self.searches.open.iter();
        open.filter(|(target, search)| wanted(**target, search.known)).map(|it| *it.0).collect()
    }

    /// As [`Self::targets`], of the searches that packets wait for.
    pub(super) fn holding(&self, wanted: impl Fn(IpAddr, bool) -> bool) -> Vec<IpAddr> {
        self.targets(|target, known| {
            !self.searches.open[&target].wants.is_empty() && wanted(target, known)
        })
    }

    /// Takes the packets off a search, and ends it if it has neither begun nor another reason.
    pub(super) fn take_wants(&mut self, target: IpAddr) -> Vec<Want> {
        let Some(search) = self.searches.open.get_mut(&target) else { return Vec::new() };
        let wants = std::mem::take(&mut search.wants);
        if !wants.is_empty() && search.asked.is_none() && !self.questions.waits_for(target) {
            self.close(target);
        }
        wants
    }

    pub(super) fn close(&mut self, target: IpAddr) {
        self.searches.open.remove(&target);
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

    /// `node` has left the mesh. A route that still carries traffic has the last word.
    pub fn give_up_on(&mut self, mesh: &mut Mesh, node: NodeId) {
        if !mesh.routes.get(node).is_some_and(|known| known.is_in_use(mesh.ctx.now)) {
            mesh.routes.forget(&mut mesh.ctx, node);
            self.abandoned.push_back(node);
        }
        self.give_up(mesh, node.0);
    }

    fn give_up(&mut self, mesh: &mut Mesh, target: IpAddr) {
        let Some(search) = self.searches.open.remove(&target) else { return };
        self.search_ended(mesh, target, false);
        if mesh.routes.active(NodeId(target)).is_some() {
            return;
        }
        mesh.routes.forget(&mut mesh.ctx, NodeId(target));
        mesh.directory.forget_hearsay(&mut mesh.ctx, NodeId(target));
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
        // A node that has only a network around another node's address has not found that node.
        if owner.0 != target && mesh.directory.node(NodeId(target).tag()) == Some(NodeId(target)) {
            return;
        }
        self.searches.failed.remove(&target);
        let Some(search) = self.searches.open.remove(&target) else { return };
        if let Some(took) = search.asked.map(|asked| mesh.ctx.now - asked) {
            self.searches.recovery_time = (self.searches.recovery_time * 7 + took) / 8;
            mesh.ctx.command(Command::Discovered(took));
        }
        release(mesh, owner, search.wants);
        self.search_ended(mesh, target, true);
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
