//! This node's own searches under rules. A finished search is the cache for its target and rule.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::relay::flood_rule_query;
use super::{Measured, Policies};
use crate::context::Timer;
use crate::discovery::Discovery;
use crate::event::Counter;
use crate::io::{Command, RequestId};
use crate::mesh::Mesh;
use crate::path::Path;
use crate::rule::{MAX_COPIES, Quantity, Rule};
use crate::units::{millis, secs};
use crate::view::FoundRoute;
use crate::wire::{Items, RuleQuery, Stamp, Survey};
use crate::{NodeId, Time};

/// One query of a search.
#[derive(Clone, Copy)]
struct Try {
    /// The copies that a relay may forward.
    allowance: u8,
    /// Lossy neighbours get it by unicast too.
    insist: bool,
    wait: Duration,
}

const QUICK: Try = Try { allowance: MAX_COPIES / 2, insist: false, wait: millis(400) };
const THOROUGH: Try = Try { allowance: MAX_COPIES, insist: true, wait: millis(800) };
/// A thorough query is large enough to collide with itself, so a small insistent one comes first.
const TRIES: [Try; 4] = [QUICK, Try { insist: true, ..QUICK }, THOROUGH, THOROUGH];
/// The least time for which better replies are awaited after each one.
const GATHER: Duration = millis(300);
/// No search outlasts this, even if the rate limit never let it send.
const PATIENCE: Duration = secs(4);
const CACHE_LIFETIME: Duration = secs(30);
const MAX_SEARCHES: usize = 512;
/// The most routes that one search keeps.
const MAX_REPLIES: usize = 32;

/// How much a search that finds nothing is worth.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effort {
    /// It is routine, and will be made again.
    OneQuery,
    Full,
}

pub(super) struct Search {
    target: IpAddr,
    rule: Rule,
    effort: Effort,
    began: Time,
    /// When to query again or to end. `None` once it has ended.
    due: Option<Time>,
    /// One for each query sent.
    stamps: Vec<Stamp>,
    pub routes: Vec<Measured>,
    /// Only the nodes that match the target most closely count.
    prefix_len: u8,
    requests: Vec<RequestId>,
}

impl Search {
    fn is_for(&self, target: IpAddr, rule: &Rule) -> bool {
        self.target == target && self.rule == *rule
    }

    fn has_enough(&self) -> bool {
        let needed = if self.rule.quantity() == Quantity::All { 1 } else { self.rule.wanted() };
        let routes = self.rule.select(&self.routes);
        // Both ends of a link may not yet have known to shun it, and then another query helps.
        routes.len() >= needed && !routes[0].tallies.is_shunned()
    }

    /// Its next query, if it is to have one.
    fn next_try(&self, now: Time) -> Option<Try> {
        // A routine search that has only one query must not find less than a full one did.
        let tries = if self.effort == Effort::Full { &TRIES[..] } else { &[THOROUGH] };
        let go_on = !self.has_enough() && now - self.began < PATIENCE;
        tries.get(self.stamps.len()).copied().filter(|_| go_on)
    }
}

impl Policies {
    pub(super) fn cached(&self, target: IpAddr, rule: &Rule) -> &[Measured] {
        let search = self.searches.iter().find(|search| search.is_for(target, rule));
        search.map_or(&[], |search| &search.routes)
    }

    /// Lets `keep` edit every cached route, or drop it.
    pub(super) fn sift_cache(&mut self, mut keep: impl FnMut(&Rule, &mut Measured) -> bool) {
        for Search { rule, routes, .. } in &mut self.searches {
            routes.retain_mut(|route| keep(rule, route));
        }
    }
}

fn found(rule: &Rule, route: &Measured) -> FoundRoute {
    FoundRoute { metrics: rule.report(&route.tallies), ..FoundRoute::from(&route.path) }
}

impl Policies {
    pub fn search_by_rule(&mut self, mesh: &mut Mesh, id: RequestId, target: IpAddr, rule: &Rule) {
        if mesh.directory.owner(target) == Some(mesh.ctx.id) {
            let here = Measured::new(
                Path::at(mesh.ctx.id),
                rule.start(&mesh.links.node_facts(&mesh.ctx, self.battery_percent)),
            );
            let routes = rule.fits(&here.tallies).then(|| found(rule, &here));
            return mesh.ctx.command(Command::Found(id, routes.into_iter().collect()));
        }
        match self.open_rule_search(mesh, target, rule, Effort::Full) {
            Some(search) => search.requests.push(id),
            None => mesh.ctx.command(Command::Found(id, Vec::new())),
        }
    }

    /// Begins a search or joins one. Returns `None` if there are too many.
    pub(super) fn open_rule_search(
        &mut self,
        mesh: &mut Mesh,
        target: IpAddr,
        rule: &Rule,
        effort: Effort,
    ) -> Option<&mut Search> {
        let (now, searches) = (mesh.ctx.now, &mut self.searches);
        searches.retain(|search| search.due.is_some() || !search.is_for(target, rule));
        if let Some(open) = searches.iter().position(|search| search.is_for(target, rule)) {
            if effort == Effort::Full {
                searches[open].effort = effort;
            }
            return searches.get_mut(open);
        }
        if searches.len() >= MAX_SEARCHES {
            let Some(oldest) = searches.iter().position(|search| search.due.is_none()) else {
                mesh.ctx.count(Counter::SearchesRefused);
                return None;
            };
            searches.remove(oldest);
        }
        // A node that only announces a network around a known node's address is not the target.
        let is_node = mesh.node(NodeId(target).tag()) == Some(NodeId(target));
        searches.push(Search {
            target,
            rule: rule.clone(),
            effort,
            began: now,
            due: Some(now),
            stamps: Vec::new(),
            routes: Vec::new(),
            prefix_len: if is_node { IpNet::from(target).prefix_len() } else { 0 },
            requests: Vec::new(),
        });
        mesh.ctx.wake_by(Timer::RuleSearches, now);
        searches.last_mut()
    }

    pub fn pump_rule_searches(&mut self, mesh: &mut Mesh, discovery: &mut Discovery) {
        let now = mesh.ctx.now;
        let is_due = |search: &Search| search.due.is_some_and(|due| due <= now);
        while let Some(index) = self.searches.iter().position(is_due) {
            match self.searches[index].next_try(now) {
                Some(query) => self.send_rule_query(mesh, discovery, index, query),
                None => self.end_rule_search(mesh, index),
            }
        }
        if let Some(next) = self.searches.iter().filter_map(|search| search.due).min() {
            mesh.ctx.wake_by(Timer::RuleSearches, next);
        }
    }

    /// The start of a measurement of `path`.
    pub(super) fn survey(&mut self, mesh: &mut Mesh, rule: Rule, path: Path) -> Survey {
        let (stamp, tallies) = (
            mesh.ctx.next_stamp(),
            rule.start(&mesh.links.node_facts(&mesh.ctx, self.battery_percent)),
        );
        Survey { stamp, rule, min_signal: mesh.ctx.settings.preemptive.threshold(), path, tallies }
    }

    fn send_rule_query(
        &mut self,
        mesh: &mut Mesh,
        discovery: &mut Discovery,
        index: usize,
        Try { allowance, insist, wait }: Try,
    ) {
        let (now, Policies { searches, queries, .. }) = (mesh.ctx.now, &mut *self);
        let search = &mut searches[index];
        if !queries.take(now) {
            search.due = Some(queries.ready_at());
            return;
        }
        search.due = Some(now + wait);
        let (target, rule, again) = (search.target, search.rule.clone(), !search.stamps.is_empty());
        let survey = self.survey(mesh, rule.clone(), Path::at(mesh.ctx.id));
        self.searches[index].stamps.push(survey.stamp);
        mesh.ctx.count(Counter::RuleQueriesSent);
        let query = RuleQuery { survey, target, allowance, insist };
        for port in mesh.links.flood_ports() {
            flood_rule_query(
                mesh,
                discovery,
                port,
                (query.clone(), Items::default()),
                query.insist,
            );
        }
        if again {
            self.search_progressed(mesh, target, &rule, Progress::Slow);
        }
    }

    fn end_rule_search(&mut self, mesh: &mut Mesh, index: usize) {
        let search = &mut self.searches[index];
        search.due = None;
        let (target, rule) = (search.target, search.rule.clone());
        let routes: Vec<_> = rule.select(&search.routes).iter().map(|r| found(&rule, r)).collect();
        for id in search.requests.drain(..) {
            mesh.ctx.command(Command::Found(id, routes.clone()));
        }
        self.search_progressed(mesh, target, &rule, Progress::Ended);
    }

    /// Takes a reply, if it is to one of this node's queries.
    pub(super) fn route_reported(
        &mut self,
        mesh: &mut Mesh,
        stamp: Stamp,
        mut route: Measured,
        prefix_len: u8,
    ) {
        let now = mesh.ctx.now;
        let search = self.searches.iter_mut().find(|search| search.stamps.contains(&stamp));
        let Some(search) = search.filter(|search| prefix_len >= search.prefix_len) else { return };
        let sound = search.rule.is_sound(&route.tallies, route.path.hops.len());
        if !sound || !mesh.routes.vet(&mut route.path, now) {
            return;
        }
        let threshold = mesh.ctx.settings.preemptive.threshold();
        if route.path.hops.iter().any(|hop| hop.drained || hop.signal < threshold) {
            route.tallies.shun();
        }
        if prefix_len > std::mem::replace(&mut search.prefix_len, prefix_len) {
            search.routes.clear();
        }
        search.routes.retain(|known| !known.path.same_links(&route.path));
        search.routes.push(route);
        search.routes.sort_by(|a, b| search.rule.rank(&a.tallies, &b.tallies));
        search.routes.truncate(MAX_REPLIES);
        if search.due.is_some() && search.has_enough() {
            let any = search.rule.quantity() == Quantity::Any;
            let due = if any { now } else { (now + GATHER).min(search.began + PATIENCE) };
            search.due = Some(due);
            mesh.ctx.wake_by(Timer::RuleSearches, due);
        }
        let (target, rule) = (search.target, search.rule.clone());
        self.search_progressed(mesh, target, &rule, Progress::Reply);
    }

    pub(super) fn expire_rule_searches(&mut self, mesh: &mut Mesh) {
        let now = mesh.ctx.now;
        let fresh = |search: &Search| search.due.is_some() || now - search.began < CACHE_LIFETIME;
        self.searches.retain(fresh);
    }
}

/// What has just happened to a search.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Progress {
    Reply,
    /// A query went unanswered, and another has been sent.
    Slow,
    Ended,
}
