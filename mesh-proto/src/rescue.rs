//! RESCUE: read each neighbour's choices from its hellos, and offer better ones.

use std::collections::VecDeque;
use std::time::Duration;

use mesh_common::LinkLabel;

use crate::context::{millis, secs};
use crate::event::Counter;
use crate::path::{Path, Score};
use crate::wire::{Choice, Occasion};
use crate::{Node, NodeId, Time};

/// For how long after a discovery offers are made.
const WINDOW: Duration = secs(9);
const TRIES: usize = 3;
/// The least time between tries, in which the neighbour's digest can show the last one's effect.
const TRY_GAP: Duration = millis(400);
/// How many of the latest discoveries are followed up, and how many gateways a digest names.
const RECENT: usize = 6;
const GATEWAYS: usize = 8;
/// The hellos that are hurried to show a worse route, since any one may be lost.
const INVITATIONS: u32 = 3;
const MAX_OFFERS: usize = 512;

#[derive(Default)]
pub(crate) struct Offers {
    /// The destinations of the latest discoveries, newest first.
    recent: VecDeque<NodeId>,
    /// The offers made since each destination's discovery: to whom, and when.
    made: VecDeque<(NodeId, LinkLabel, Time)>,
}

impl Offers {
    pub fn begin_round(&mut self, node: NodeId) {
        self.recent.retain(|recent| *recent != node);
        self.recent.truncate(RECENT - 1);
        self.recent.push_front(node);
        self.made.retain(|(destination, ..)| *destination != node);
    }

    fn try_once(&mut self, now: Time, node: NodeId, label: LinkLabel) -> bool {
        let earlier = self.made.iter().filter(|(to, on, _)| (*to, *on) == (node, label));
        let allowed =
            earlier.clone().count() < TRIES && earlier.clone().all(|(.., at)| now - *at >= TRY_GAP);
        if allowed {
            self.made.truncate(MAX_OFFERS - 1);
            self.made.push_front((node, label, now));
        }
        allowed
    }
}

impl Node {
    fn was_just_discovered(&self, node: NodeId) -> bool {
        self.routes.get(node).is_some_and(|known| self.ctx.now - known.round_began < WINDOW)
    }

    /// This node's choices, for its hellos.
    pub(crate) fn digest(&self) -> Vec<Choice> {
        let choice = |node: NodeId| {
            let own = Path::at(node);
            let route = if node == self.ctx.id { &own } else { self.routes.active(node)? };
            let score = route.score(self.scale());
            let (cost, weak, drained) = (score.cost, score.weak as u8, score.drained as u8);
            let advert =
                self.gateways.service(self.ctx.now, node).map(|(_, service)| service.serial);
            Some(Choice { destination: node.tag().0.to_be_bytes(), cost, weak, drained, advert })
        };
        let mut choices: Vec<_> = self.gateways.nodes().filter_map(choice).collect();
        choices.sort_by_key(|choice| choice.cost);
        choices.truncate(GATEWAYS);
        if self.ctx.settings.ranking.rescue {
            let recent =
                self.offers.recent.iter().copied().filter(|node| self.was_just_discovered(*node));
            let recent = recent.filter(|node| self.is_worth_repair(*node));
            choices.extend(
                recent.filter(|node| self.gateways.latest(*node).is_none()).filter_map(choice),
            );
        }
        choices
    }

    /// Shows neighbours a digest at once if a discovery has cost this node its route.
    pub(crate) fn invite_rescue(&mut self, node: NodeId, before: Option<&Path>) {
        let Some((destination, before)) = self.routes.get(node).zip(before) else { return };
        let mut confirmed =
            destination.candidates.iter().filter(|known| known.round == destination.round);
        let margin = 1.0 + self.ctx.settings.discovery.hysteresis;
        let no_worse = confirmed
            .any(|c| c.path.same_links(before) || c.path.ett() <= before.ett().scaled(margin));
        if self.ctx.settings.ranking.rescue && !no_worse && self.is_worth_repair(node) {
            self.flood_ports().into_iter().for_each(|port| self.hurry_hellos(port, INVITATIONS));
        }
    }

    /// Offers the neighbour on `label` each route that would be better than its own choice.
    pub(crate) fn rescue(&mut self, label: LinkLabel, choices: &[Choice]) {
        let Some(hop) = self.links.usable(label).filter(|_| self.ctx.settings.ranking.rescue)
        else {
            return;
        };
        let margin = self.ctx.settings.discovery.hysteresis;
        for choice in choices {
            let Some(node) = self.routes.named(choice.destination) else { continue };
            let ours = self.route_for(hop.node, node).filter(|_| self.was_just_discovered(node));
            let ours = ours.filter(|route| !self.is_outdated(node, route.heard));
            let (drained, weak) = (choice.drained.into(), choice.weak.into());
            let theirs = Score { drained, weak, cost: choice.cost };
            let ours = ours.filter(|route| route.path.score(self.scale()) < theirs);
            let offered = ours.and_then(|route| route.path.reversed().extended(hop));
            let better = offered.is_some_and(|path| path.score(self.scale()).beats(theirs, margin));
            if better && !self.deter.holds(node) && self.offers.try_once(self.ctx.now, node, label)
            {
                self.ctx.count(Counter::RescueOffers);
                self.offer(label, node, Occasion::Rescue);
            }
        }
    }
}
