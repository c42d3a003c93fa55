//! An operator's questions that need a search first: `route get` and `trace`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::context::{Timer, millis};
use crate::io::{Command, RequestId};
use crate::path::Path;
use crate::view::FoundRoute;
use crate::{Node, Time};

/// How long after the first reply better ones are waited for.
const GATHER: Duration = millis(250);

struct Request {
    target: IpAddr,
    trace: bool,
}

#[derive(Default)]
pub(crate) struct Requests(BTreeMap<RequestId, Request>);

impl Requests {
    pub fn waits_for(&self, target: IpAddr) -> bool {
        self.0.values().any(|request| request.target == target)
    }
}

impl Node {
    /// Discovers routes to `target` now. [`Command::Found`] follows.
    pub fn search(&mut self, now: Time, id: RequestId, target: IpAddr) {
        self.ask(now, id, Request { target, trace: false });
    }

    /// Probes each hop of the route in use to `target`. [`Command::Traced`] follows.
    pub fn trace(&mut self, now: Time, id: RequestId, target: IpAddr) {
        self.ask(now, id, Request { target, trace: true });
    }

    fn ask(&mut self, now: Time, id: RequestId, request: Request) {
        self.advance(now);
        let target = request.target;
        let from_cache = request.trace || self.is_ours(target) || !self.is_in_mesh(target);
        self.requests.0.insert(id, request);
        if from_cache && !self.paths_to(target).is_empty() {
            self.answer(id, true);
        } else if !self.open_search(target, self.is_in_mesh(target), now, None) {
            self.answer(id, false);
        }
    }

    pub(crate) fn search_ended(&mut self, target: IpAddr, found: bool) {
        let waiting = self.requests.0.iter().filter(|(_, request)| request.target == target);
        for id in waiting.map(|(id, _)| *id).collect::<Vec<_>>() {
            match found {
                true => self.ctx.wake_within(Timer::Request(id), GATHER),
                false => self.answer(id, false),
            }
        }
    }

    /// The routes of the latest discovery that lead to `target`, with the one in force first.
    fn paths_to(&self, target: IpAddr) -> Vec<Path> {
        let owner = self.routes.prefixes.owner(target);
        if self.identity.prefixes.contains(&target.into())
            || (owner.is_none() && self.is_ours(target))
        {
            return vec![Path::at(self.ctx.id)];
        }
        let Some(destination) = owner.and_then(|owner| self.routes.get(owner)) else {
            let gateways = self.gateways.serving(target).filter(|_| !self.is_in_mesh(target));
            let nodes = gateways.filter_map(|tag| self.routes.by_tag.get(&tag));
            return nodes.filter_map(|node| self.routes.active(*node)).cloned().collect();
        };
        let candidates = destination.candidates.iter().enumerate();
        let current = candidates
            .filter(|(index, candidate)| *index == 0 || candidate.round == destination.round);
        current.map(|(_, candidate)| candidate.path.clone()).collect()
    }

    pub(crate) fn answer(&mut self, id: RequestId, found: bool) {
        let Some(request) = self.requests.0.remove(&id) else { return };
        let mut paths = if found { self.paths_to(request.target) } else { Vec::new() };
        if request.trace {
            return match paths.into_iter().next() {
                Some(path) => self.begin_trace(id, path),
                None => self.ctx.command(Command::Traced(id, Vec::new())),
            };
        }
        let scale = self.scale();
        paths.sort_by_key(|path| path.score(scale));
        self.ctx.command(Command::Found(id, paths.iter().map(FoundRoute::from).collect()));
    }
}

impl From<&Path> for FoundRoute {
    fn from(path: &Path) -> Self {
        Self {
            path: path.nodes().collect(),
            hop_count: path.hops.len(),
            ett_us: path.ett().micros(),
            metrics: BTreeMap::new(),
        }
    }
}
