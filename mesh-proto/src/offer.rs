//! Routes passed between neighbours by unicast, for DETER, RESCUE and missed advertisements.

use mesh_common::LinkLabel;

use crate::event::Counter;
use crate::path::Path;
use crate::route::{Candidate, Via};
use crate::wire::{Inquiry, NoRoute, Occasion, Offer, Report};
use crate::{Node, NodeId};

impl Node {
    /// In a crowd of searches, inquiries and offers collide with the floods that they follow. They
    /// are then kept for gateways and for routes in use.
    pub(crate) fn is_worth_repair(&self, node: NodeId) -> bool {
        self.gateways.is_working(node)
            || self.routes.get(node).is_some_and(|known| known.is_wanted(self.ctx.now))
            || !self.floods.are_crowded()
    }

    /// The best route to `node` that `neighbor` could use.
    pub(crate) fn route_for(&self, neighbor: NodeId, node: NodeId) -> Option<&Candidate> {
        let (destination, scale) = (self.routes.get(node)?, self.scale());
        let usable =
            destination.candidates.iter().filter(|known| known.path.position(neighbor).is_none());
        usable.min_by_key(|candidate| destination.merit(candidate, scale))
    }

    fn offer_for(&self, neighbor: NodeId, node: NodeId, occasion: Occasion) -> Option<Offer> {
        let (stamp, service) = self.gateways.service(self.ctx.now, node).unzip();
        let report = match node == self.ctx.id {
            true => self.own_report(stamp.unwrap_or(self.ctx.stamp), Path::at(node)),
            false => {
                let (destination, route) =
                    (self.routes.get(node)?, self.route_for(neighbor, node)?);
                Report {
                    stamp: stamp.unwrap_or(destination.stamp),
                    path: route.path.reversed(),
                    prefixes: destination.prefixes.clone(),
                    age_ms: Report::age_of(self.ctx.now - route.heard),
                }
            }
        };
        Some(Offer { report, occasion, service })
    }

    /// Sends the neighbour on `label` our route to `node`.
    pub(crate) fn offer(&mut self, label: LinkLabel, node: NodeId, occasion: Occasion) {
        let Some(hop) = self.links.usable(label) else { return };
        match self.offer_for(hop.node, node, occasion) {
            Some(offer) => {
                if occasion == Occasion::Deter {
                    self.ctx.count(Counter::DeterAnswers);
                }
                self.send(label, offer);
            }
            None => self.decline(label, node.tag().0.to_be_bytes(), occasion),
        }
    }

    fn decline(&mut self, label: LinkLabel, destination: [u8; 4], occasion: Occasion) {
        if occasion == Occasion::Deter {
            self.ctx.count(Counter::DeterAnswers);
            self.send(label, NoRoute { destination });
        }
    }

    pub(crate) fn handle_inquiry(&mut self, label: LinkLabel, inquiry: &Inquiry) {
        let Some(hop) = self.links.usable(label) else { return };
        let own = (self.ctx.id.tag().0.to_be_bytes() == inquiry.destination).then_some(self.ctx.id);
        match own.or_else(|| self.routes.named(inquiry.destination)) {
            Some(node)
                if inquiry.occasion == Occasion::Deter
                    && self.deter.defer(node, label, hop.node) => {}
            Some(node) => self.offer(label, node, inquiry.occasion),
            None => self.decline(label, inquiry.destination, inquiry.occasion),
        }
    }

    pub(crate) fn handle_no_route(&mut self, label: LinkLabel, answer: &NoRoute) {
        if let Some((hop, node)) =
            self.links.usable(label).zip(self.routes.named(answer.destination))
        {
            self.neighbor_has_no_route(node, hop.node);
        }
    }

    pub(crate) fn handle_offer(&mut self, label: LinkLabel, offer: &Offer) {
        let via = Via::Offer(offer.occasion);
        let path = match &offer.service {
            Some(service) => self.hear_advert(label, &offer.report, service, via),
            None => self.hear_report(label, &offer.report, via),
        };
        if let Some(path) = path {
            self.announce(&offer.report, &path);
        }
    }
}
