//! Learns routes from reports, and chooses among them.

use std::fmt::Display;
use std::time::Duration;

use super::{Candidate, Destination, MAX_DESTINATIONS};
use crate::context::{millis, secs};
use crate::event::{Counter, EventKind};
use crate::path::{Path, Scale};
use crate::wire::{Occasion, Report};
use crate::{Node, NodeId, Time};

/// Floods and replies of one node this close together are one discovery.
const ROUND_SPAN: Duration = secs(1);

/// How a route came to be heard of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Via {
    Flood,
    /// A reply that this node passed on.
    Reply,
    /// A reply to this node's own query.
    OwnReply,
    Offer(Occasion),
    /// A gateway's client said which way it sends.
    Visit,
}

impl Via {
    fn reason(self) -> &'static str {
        match self {
            Self::Flood => "a flood from there came this way",
            Self::Reply => "a reply from there came this way",
            Self::OwnReply => "a search found it",
            Self::Offer(Occasion::CatchUp) => "a neighbour passed on an advertisement",
            Self::Offer(Occasion::Deter) => "a neighbour answered a DETER inquiry",
            Self::Offer(Occasion::Rescue) => "a neighbour made a RESCUE offer",
            Self::Visit => "that node sends this way",
        }
    }
}

impl Node {
    pub(crate) fn scale(&self) -> Scale {
        Scale {
            min_signal: self.ctx.settings.preemptive.threshold(),
            same_channel_penalty: self.ctx.settings.discovery.same_channel_penalty,
        }
    }

    /// Whether a path last `heard` then comes from a cache and not from the latest discovery. No
    /// path to a gateway counts as such, since advertisements keep all of those young.
    pub(crate) fn is_outdated(&self, node: NodeId, heard: Time) -> bool {
        let predates = |known: &Destination| known.round_began - heard > ROUND_SPAN;
        self.routes.get(node).is_some_and(predates) && !self.gateways.is_working(node)
    }

    /// Takes `route`, from this node to the author of `report`. Returns false if it is unfit.
    pub(crate) fn learn(&mut self, mut route: Path, report: &Report, via: Via) -> bool {
        let (node, now, scale) = (route.last(), self.ctx.now, self.scale());
        let age = millis(report.age_ms.into());
        let heard = now - age;
        let first_is_usable =
            route.labels().next().and_then(|label| self.links.usable(label)).is_some();
        let fit = first_is_usable
            && age < self.route_lifetime(node)
            && self.troubles.vet(&mut route, heard);
        if !fit || !self.note_report(node, report, via) {
            return false;
        }
        let outdated = self.is_outdated(node, heard);
        let Some(destination) = self.routes.get_mut(node) else { return false };
        let (neighbor, round) = (route.next_hop(), destination.round);
        self.ranking.record(&mut self.ctx, node, neighbor, route.score(scale).cost, round);
        let present = destination.active().map(Path::next_hop);
        if via == Via::Offer(Occasion::Rescue) && !self.ranking.favours(node, neighbor, present) {
            return false;
        }
        let before = destination.active().cloned();
        // Traffic must not leave a route that was just found for one that may be gone.
        let round = if outdated && destination.is_wanted(now) { 0 } else { round };
        match destination.candidates.iter_mut().find(|known| known.path.same_links(&route)) {
            Some(known) if known.heard > heard => known.round = known.round.max(round),
            Some(known) => *known = Candidate { path: route, heard, round },
            None => destination.candidates.push(Candidate { path: route, heard, round }),
        }
        self.reported(node, neighbor);
        if self.choose_after(node, before, via.reason()) {
            match via {
                Via::Offer(Occasion::Deter) => self.ctx.count(Counter::DeterRepairs),
                Via::Offer(Occasion::Rescue) => self.ctx.count(Counter::RescueRepairs),
                _ => {}
            }
        }
        true
    }

    /// Records what `node` says of itself, and begins a discovery if the report is of a new one.
    fn note_report(&mut self, node: NodeId, report: &Report, via: Via) -> bool {
        let now = self.ctx.now;
        let new = self.routes.get(node).is_none();
        if new {
            if self.routes.destinations.len() >= MAX_DESTINATIONS {
                self.ctx.table_full("routes");
                return false;
            }
            self.routes.by_tag.insert(node.tag(), node);
        }
        let destination =
            self.routes.destinations.entry(node).or_insert_with(|| Destination::new(report.stamp));
        let heard = now - millis(report.age_ms.into());
        let later =
            new || report.stamp.follows(destination.stamp).unwrap_or(heard > destination.heard);
        destination.heard = destination.heard.max(heard);
        if via == Via::Visit {
            // The visitor has done the choosing, so its way displaces all others at once.
            destination.round += 1;
            destination.settled = destination.round;
            destination.upkeep.visited = now;
        }
        if later {
            destination.stamp = report.stamp;
            let discovery =
                !matches!(via, Via::Visit | Via::Offer(Occasion::Deter | Occasion::Rescue));
            if discovery && now - destination.round_began >= ROUND_SPAN {
                destination.round += 1;
                destination.round_began = now;
                self.begin_round(node, via);
            }
            self.set_prefixes(node, &report.prefixes);
        }
        true
    }

    /// Puts the best route to `node` in force.
    pub(crate) fn choose(&mut self, node: NodeId, reason: impl Display) {
        self.choose_after(node, self.routes.active(node).cloned(), reason);
    }

    /// As [`Self::choose`], when the candidates have been edited since `before` was in force.
    /// Returns whether another route is in force now.
    pub(crate) fn choose_after(
        &mut self,
        node: NodeId,
        before: Option<Path>,
        reason: impl Display,
    ) -> bool {
        let (scale, margin) = (self.scale(), self.ctx.settings.discovery.hysteresis);
        let Some(destination) = self.routes.get_mut(node) else { return false };
        destination.candidates.retain_mut(|candidate| {
            let first = &mut candidate.path.hops[0];
            let live = self.links.usable(first.label).filter(|hop| hop.node == first.node);
            live.map(|hop| *first = hop).is_some()
        });
        let merits =
            destination.candidates.iter().map(|candidate| destination.merit(candidate, scale));
        let is_before = |path: &Path| before.as_ref().is_some_and(|before| before.same_links(path));
        let held = merits.clone().next().filter(|_| destination.active().is_some_and(is_before));
        if let Some(((tier, score), best)) = merits.zip(0..).min()
            && held.is_none_or(|(held_tier, held)| tier < held_tier || score.beats(held, margin))
        {
            destination.candidates.swap(0, best);
        }
        destination.trim(scale);
        let changed = destination.active().map_or(before.is_some(), |path| !is_before(path));
        if changed {
            self.route_changed(node, before.as_ref(), reason);
        }
        self.install(node);
        self.review_shared_prefixes(node);
        if changed {
            self.gateway_route_changed(node);
            self.ordinary_route_changed(node);
            if before.is_none() {
                self.release_for(node);
            }
        }
        changed
    }

    fn route_changed(&mut self, node: NodeId, before: Option<&Path>, reason: impl Display) {
        let Some(destination) = self.routes.get(node) else { return };
        if !destination.is_wanted(self.ctx.now) {
            return;
        }
        let Some(path) = destination.active() else {
            self.ctx.event(
                EventKind::RouteLost,
                node,
                format_args!("{reason}; there is no backup"),
            );
            return self.search_again(node);
        };
        let kind = if before.is_some() { EventKind::RouteChanged } else { EventKind::RouteFound };
        self.ctx.event(kind, node, format_args!("{reason}; now {path}"));
        // Advertisements will show the way back to a gateway.
        if before.is_some_and(|before| before.ett() < path.ett()) && !self.gateways.is_working(node)
        {
            self.note_detour(node);
        }
    }
}
