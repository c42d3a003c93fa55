//! Hands each received message to the layers that it concerns.

use mesh_common::LinkLabel;

use super::Node;
use crate::discovery::Purpose;
use crate::io::{Plane, Received};
use crate::link::Probe;
use crate::path::{Hop, Path};
use crate::route::Via;
use crate::wire::{Claim, Hello, Message, Notice, Occasion, Offer, Reply, Report, Service, Visit};
use crate::{Time, maintenance};

impl Node {
    pub fn handle_frame(&mut self, now: Time, frame: Received<'_>) {
        self.at(now, |node| {
            if frame.plane == Plane::Data {
                return node.handle_probe(frame.payload);
            }
            for message in node.mesh.links.admit(&mut node.mesh.ctx, frame).unwrap_or_default() {
                node.handle_message(frame, message);
                node.pass_news();
            }
        });
    }

    fn handle_probe(&mut self, frame: &[u8]) {
        let mesh = &mut self.mesh;
        match mesh.links.handle_probe(&mut mesh.ctx, frame) {
            Some(Probe::Trace { request, hop, round }) => {
                self.discovery.trace_returned(mesh, request, hop, round);
            }
            Some(Probe::Gateway { node, sent_us }) => {
                self.gateways.sounding_returned(mesh.ctx.now, node, Time(sent_us));
            }
            _ => {}
        }
    }

    fn handle_message(&mut self, frame: Received<'_>, message: Message) {
        if let Message::Hello(hello) = &message {
            return self.handle_hello(frame, hello);
        }
        let Self { mesh, discovery, ranking, gateways, policies, .. } = self;
        let Some(label) = mesh.links.hear(&mut mesh.ctx, frame.port, frame.from, &message) else {
            return;
        };
        match message {
            // These concern the link alone.
            Message::Challenge(_)
            | Message::Response(_)
            | Message::Hello(_)
            | Message::Beacon(_)
            | Message::Receipt(_) => {}
            Message::Query(query) => {
                if let Some(path) = self.hear_report(label, &query.report, Via::Flood) {
                    self.discovery.take_copy(&mut self.mesh, &query.report, (&query).into(), path);
                }
            }
            Message::Reply(reply) => self.handle_reply(label, reply),
            Message::Advert(advert) => {
                self.hear_advert(label, &advert.report, &advert.service, Via::Flood);
            }
            Message::Notice(notice) => self.handle_notice(label, notice),
            Message::Inquiry(inquiry) => {
                if let Some(node) = ranking.handle_inquiry(mesh, label, &inquiry) {
                    self.offer(label, node, inquiry.occasion);
                }
            }
            Message::Offer(offer) => self.handle_offer(label, &offer),
            Message::NoRoute(answer) => {
                let named = mesh.routes.named(answer.destination);
                if let Some((hop, node)) = mesh.links.usable(label).zip(named) {
                    self.neighbor_has_no_route(node, hop.node);
                }
            }
            Message::Visit(visit) => self.handle_visit(label, visit),
            Message::Status(status) => gateways.handle_status(mesh, discovery, label, status),
            Message::RuleQuery(query) => policies.handle_rule_query(mesh, discovery, label, query),
            Message::RuleReply(reply) => policies.handle_rule_reply(mesh, label, reply),
            Message::RuleCheck(check) => policies.handle_rule_check(mesh, label, check),
            Message::Claim(claim) => self.handle_claim(claim),
        }
    }

    fn handle_hello(&mut self, frame: Received<'_>, hello: &Hello) {
        let mesh = &mut self.mesh;
        if hello.node == mesh.ctx.id {
            return mesh.directory.duplicate_found(&mut mesh.ctx, &mut mesh.links, hello.node.0);
        }
        let label = mesh.links.handle_hello(&mut mesh.ctx, frame.port, frame.from, hello);
        self.pass_news();
        let Some(label) = label.filter(|label| self.mesh.links.usable(*label).is_some()) else {
            return;
        };
        self.gateways.catch_up(&mut self.mesh, label, &hello.choices);
        for node in self.ranking.rescue(&mut self.mesh, label, &hello.choices) {
            self.offer(label, node, Occasion::Rescue);
        }
    }

    /// Learns from a report whose path ends at the neighbour on `label`. Returns the path to here.
    fn hear_report(&mut self, label: LinkLabel, report: &Report, via: Via) -> Option<Path> {
        let mesh = &mut self.mesh;
        let hop = mesh.links.usable(label).filter(|hop| hop.node == report.path.last())?;
        mesh.directory.check_for_duplicate(&mut mesh.ctx, &mut mesh.links, report);
        let arrival = Hop { node: mesh.ctx.id, label: hop.back, back: hop.label, ..hop };
        let Some(path) = report.path.extended(arrival) else {
            self.neighbor_has_no_route(report.path.origin, hop.node);
            return None;
        };
        self.learn(path.reversed(), report, via).then_some(path)
    }

    /// Takes an advertisement from a flood or an offer. Returns its path from the gateway to here.
    fn hear_advert(
        &mut self,
        label: LinkLabel,
        report: &Report,
        service: &Service,
        via: Via,
    ) -> Option<Path> {
        let node = report.path.origin;
        if node != self.mesh.ctx.id && self.mesh.links.usable(label).is_some() {
            self.gateways.note_advert(&mut self.mesh, report, service, via);
        }
        let path = self.hear_report(label, report, via)?;
        if self.gateways.latest(node) == Some(report.stamp) {
            self.discovery.take_copy(&mut self.mesh, report, Purpose::Advert, path.clone());
        }
        self.gateways.review(&mut self.mesh, &mut self.discovery);
        Some(path)
    }

    fn handle_offer(&mut self, label: LinkLabel, offer: &Offer) {
        let via = Via::Offer(offer.occasion);
        let path = match &offer.service {
            Some(service) => self.hear_advert(label, &offer.report, service, via),
            None => self.hear_report(label, &offer.report, via),
        };
        if let Some(path) = path {
            self.discovery.announce(&mut self.mesh, &offer.report, &path);
        }
    }

    fn handle_reply(&mut self, label: LinkLabel, reply: Reply) {
        let Some((route, next)) = self.mesh.step_along(label, &reply.report.path) else { return };
        let (owner, via) = (route.last(), if next.is_some() { Via::Reply } else { Via::OwnReply });
        let learned = self.learn(route, &reply.report, via);
        match next {
            Some(next) => self.mesh.send(next, reply),
            None if learned => self.discovery.search_succeeded(&mut self.mesh, reply.target, owner),
            None => {}
        }
    }

    fn handle_visit(&mut self, label: LinkLabel, visit: Visit) {
        match self.mesh.step_along(label, &visit.report.path) {
            Some((_, Some(next))) => self.mesh.send(next, visit),
            Some((back, None)) => {
                self.learn(back.clone(), &visit.report, Via::Visit);
                self.gateways.welcome(&mut self.mesh, label, back, &visit);
            }
            None => {}
        }
    }

    fn handle_notice(&mut self, label: LinkLabel, mut notice: Notice) {
        notice.taken.insert(0, label);
        self.mesh.routes.note_trouble(self.mesh.ctx.now, notice.link, notice.trouble);
        self.react(&notice);
        maintenance::pass_on(&mut self.mesh, notice);
    }

    fn handle_claim(&mut self, claim: Claim) {
        let Self { mesh, discovery, .. } = self;
        let origin = mesh.directory.new_claimant(&mut mesh.ctx, &claim);
        if origin.is_some_and(|origin| discovery.allow_flood(mesh.ctx.now, origin)) {
            claim.addresses.iter().for_each(|address| discovery.pardon(*address));
            mesh.directory.take_claim(&mut mesh.ctx, &mut mesh.links, claim);
        }
    }
}
