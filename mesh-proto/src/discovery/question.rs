//! An operator's questions that need a search first: `route get` and `trace`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::{Discovery, Urge, serving};
use crate::context::Timer;
use crate::io::{Command, GatewayEntry, RequestId};
use crate::mesh::Mesh;
use crate::path::Path;
use crate::units::millis;
use crate::view::FoundRoute;

/// How long after the first reply better ones are waited for.
const GATHER: Duration = millis(250);

pub(crate) struct Question {
    pub target: IpAddr,
    /// It asks for the route to be probed, and not only found.
    pub trace: bool,
}

/// Each with the address that is searched for.
#[derive(Default)]
pub(super) struct Questions(BTreeMap<RequestId, (Question, IpAddr)>);

impl Questions {
    pub fn waits_for(&self, target: IpAddr) -> bool {
        self.0.values().any(|(_, searched)| *searched == target)
    }
}

impl Discovery {
    pub fn ask(
        &mut self,
        mesh: &mut Mesh,
        id: RequestId,
        request: Question,
        gateways: &[GatewayEntry],
    ) {
        let (now, address) = (mesh.ctx.now, request.target);
        let (owner, inside) = (mesh.directory.owner(address), mesh.directory.is_in_mesh(address));
        let target = owner.map_or(address, |owner| owner.0);
        let from_cache = request.trace || owner == Some(mesh.ctx.id) || !inside;
        let absent = owner.is_none() && inside && mesh.directory.is_complete(now);
        self.questions.0.insert(id, (request, target));
        owner.into_iter().for_each(|owner| self.ready_rivals(mesh, owner));
        if absent || (from_cache && !self.paths_to(mesh, address, gateways).is_empty()) {
            self.answer(mesh, id, gateways);
        } else if !self.open_search(
            mesh,
            target,
            (inside || owner.is_some(), Urge::Question),
            now,
            None,
        ) {
            self.answer_with(mesh, id, Vec::new());
        }
    }

    pub(super) fn search_ended(&mut self, mesh: &mut Mesh, target: IpAddr, found: bool) {
        let waiting = self.questions.0.iter().filter(|(_, (_, searched))| *searched == target);
        for id in waiting.map(|(id, _)| *id).collect::<Vec<_>>() {
            match found {
                true => mesh.ctx.wake_within(Timer::Request(id), GATHER),
                false => self.answer_with(mesh, id, Vec::new()),
            }
        }
    }

    /// The routes of the latest discovery that lead to `target`, with the one in force first.
    fn paths_to(&self, mesh: &Mesh, target: IpAddr, gateways: &[GatewayEntry]) -> Vec<Path> {
        let owner = mesh.directory.owner(target);
        if owner == Some(mesh.ctx.id) {
            return vec![Path::at(mesh.ctx.id)];
        }
        let Some(destination) = owner.and_then(|owner| mesh.routes.get(owner)) else {
            let gateways = serving(gateways, target).filter(|_| !mesh.directory.is_in_mesh(target));
            let nodes = gateways.filter_map(|tag| mesh.routes.tagged(tag));
            return nodes.filter_map(|node| mesh.routes.active(node)).cloned().collect();
        };
        let candidates = destination.candidates.iter().enumerate();
        let current = candidates
            .filter(|(index, candidate)| *index == 0 || candidate.round == destination.round);
        current.map(|(_, candidate)| candidate.path.clone()).collect()
    }

    /// Answers with the routes that are known now.
    pub fn answer(&mut self, mesh: &mut Mesh, id: RequestId, gateways: &[GatewayEntry]) {
        if let Some((request, _)) = self.questions.0.get(&id) {
            self.answer_with(mesh, id, self.paths_to(mesh, request.target, gateways));
        }
    }

    fn answer_with(&mut self, mesh: &mut Mesh, id: RequestId, mut paths: Vec<Path>) {
        let Some((request, _)) = self.questions.0.remove(&id) else { return };
        if request.trace {
            return match paths.into_iter().next() {
                Some(path) => self.begin_trace(mesh, id, path),
                None => mesh.ctx.command(Command::Traced(id, Vec::new())),
            };
        }
        let scale = mesh.ctx.scale();
        paths.sort_by_key(|path| path.score(scale));
        mesh.ctx.command(Command::Found(id, paths.iter().map(FoundRoute::from).collect()));
    }
}
