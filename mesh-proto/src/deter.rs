//! DETER: wait for the historically best neighbours before a discovery is believed, then ask them.

use std::collections::BTreeMap;

use mesh_common::LinkLabel;

use crate::context::Timer;
use crate::event::Counter;
use crate::path::Path;
use crate::route::Via;
use crate::wire::{Inquiry, Occasion};
use crate::{Node, NodeId};

/// A node this many hops from the origin waits all of W, and a nearer one in proportion.
const STAGES: usize = 4;

/// A discovery that has not settled.
struct Wait {
    /// The members of H that have yet to report.
    missing: Vec<NodeId>,
    /// It waits out W whoever reports: replies to a search come in any order.
    whole: bool,
    inquired: bool,
    /// Neighbours whose own inquiries are answered once it settles.
    askers: Vec<LinkLabel>,
    /// The route before the discovery.
    before: Option<Path>,
}

#[derive(Default)]
pub(crate) struct Deter(BTreeMap<NodeId, Wait>);

impl Deter {
    /// Whether floods from `origin` are being held back.
    pub fn holds(&self, origin: NodeId) -> bool {
        self.0.get(&origin).is_some_and(|wait| !wait.missing.is_empty())
    }

    /// Puts off the answer to an inquiry if this node is waiting too. Returns whether it did.
    pub fn defer(&mut self, destination: NodeId, asker: LinkLabel, neighbor: NodeId) -> bool {
        // Two nodes that wait for each other must not both hold their answers.
        let wait = self.0.get_mut(&destination).filter(|wait| !wait.missing.contains(&neighbor));
        wait.map(|wait| wait.askers.extend((!wait.askers.contains(&asker)).then_some(asker)))
            .is_some()
    }
}

impl Node {
    pub(crate) fn begin_round(&mut self, node: NodeId, via: Via) {
        self.offers.begin_round(node);
        // A wait that began anew with each discovery might never end.
        if self.deter.0.contains_key(&node) {
            return;
        }
        let Some(destination) = self.routes.get(node) else { return };
        let (settings, wanted) = (&self.ctx.settings.ranking, destination.is_wanted(self.ctx.now));
        let mut missing = Vec::new();
        if settings.deter && self.is_worth_repair(node) {
            let reachable =
                self.ranking.best(node).filter(|neighbor| self.links.best_to(*neighbor).is_some());
            missing.extend(reachable.take(settings.best));
            // Hysteresis can protect a route in use only if it is heard again.
            let present = destination.active().filter(|_| wanted).map(Path::next_hop);
            missing.extend(present.filter(|present| !missing.contains(present)));
        }
        let (whole, before) = (via == Via::OwnReply, destination.active().cloned());
        // Nodes nearer the origin ask first, so that one inquiry serves all that wait behind it.
        let depth = before.as_ref().filter(|_| !whole).map_or(STAGES, |path| path.hops.len());
        let wait = settings.wait * depth.min(STAGES) as u32 / STAGES as u32;
        self.ctx.wake_within(Timer::Deter(node), wait);
        self.deter
            .0
            .insert(node, Wait { missing, whole, inquired: false, askers: Vec::new(), before });
    }

    /// `neighbor` has said what route it has to `node`. The caller chooses afterwards.
    pub(crate) fn reported(&mut self, node: NodeId, neighbor: NodeId) {
        let Some(wait) = self.deter.0.get_mut(&node) else { return };
        wait.missing.retain(|missing| *missing != neighbor);
        if wait.missing.is_empty() && (wait.inquired || !wait.whole) {
            self.settle(node);
        }
    }

    /// `neighbor` has no route to `node`, or only one through us, so it is not worth waiting for.
    pub(crate) fn neighbor_has_no_route(&mut self, node: NodeId, neighbor: NodeId) {
        self.ranking.forget(node, neighbor);
        if self.deter.0.contains_key(&node) {
            self.reported(node, neighbor);
            self.choose(node, "the old next hop no longer has a route");
        }
    }

    pub(crate) fn deter_timeout(&mut self, node: NodeId) {
        let Some(wait) = self.deter.0.get_mut(&node) else { return };
        if wait.inquired || wait.missing.is_empty() {
            self.settle(node);
            return self.choose(node, "the latest discovery did not confirm the old route");
        }
        wait.inquired = true;
        self.ctx.count(Counter::DeterWaits);
        for hop in wait
            .missing
            .iter()
            .filter_map(|missing| self.links.best_to(*missing))
            .collect::<Vec<_>>()
        {
            self.ctx.count(Counter::DeterInquiries);
            self.send(
                hop.label,
                Inquiry { destination: node.tag().0.to_be_bytes(), occasion: Occasion::Deter },
            );
        }
        self.ctx.wake_within(Timer::Deter(node), self.ctx.settings.ranking.wait);
    }

    /// Ends the discovery: routes that it did not confirm become backups, and held floods go on.
    fn settle(&mut self, node: NodeId) {
        let Some(wait) = self.deter.0.remove(&node) else { return };
        self.ctx.cancel(Timer::Deter(node));
        let (now, lifetime) = (self.ctx.now, self.route_lifetime(node));
        if let Some(destination) = self.routes.get_mut(node) {
            destination.settled = destination.round;
            // A full queue delays or drops a route's report while its traffic shows that it works.
            let proven = self.ctx.settings.ranking.deter && destination.is_in_use(now);
            let active = destination.candidates.first_mut();
            if let Some(active) = active.filter(|it| proven && now - it.heard < lifetime) {
                active.round = destination.round;
            }
        }
        self.resume_floods(node);
        for asker in wait.askers {
            self.offer(asker, node, Occasion::Deter);
        }
        self.invite_rescue(node, wait.before.as_ref());
    }
}
