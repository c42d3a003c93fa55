//! Advertisements: sending our own, hearing others', and catching up on missed ones.

use std::time::Duration;

use mesh_common::LinkLabel;

use super::{Known, LAST_CALL, Uplink, Usage};
use crate::context::{Timer, millis, secs};
use crate::event::{Counter, EventKind};
use crate::flood::Purpose;
use crate::path::Path;
use crate::route::Via;
use crate::wire::{Advert, Choice, Inquiry, Occasion, Report, Service};
use crate::{Node, NodeId, Time};

/// The first gap between advertisements after a change. It doubles up to the advert interval.
const FIRST_GAP: Duration = secs(1);
/// An advertisement outlives this many intervals, and the grace for a restart on top.
const LIFETIME_INTERVALS: u32 = 2;
const MAX_LIFETIME: Duration = secs(24 * 3600);
const MAX_KNOWN: usize = 256;
/// The least time between requests for one missed advertisement.
const ASK_GAP: Duration = millis(250);

impl Node {
    /// Whether this node is a gateway whose uplink works.
    pub fn has_uplink(&self) -> bool {
        self.gateways.own.is_some()
    }

    /// Advertises this node as a gateway, or with `None` withdraws it.
    pub fn set_uplink(&mut self, now: Time, uplink: Option<Uplink>) {
        self.advance(now);
        self.gateways.decided = true;
        if self.gateways.own != uplink {
            self.gateways.own = uplink;
            self.gateways.advert_gap = FIRST_GAP;
            self.ctx.cancel(Timer::Advert);
            self.advertise();
        }
    }

    pub(crate) fn advertise(&mut self) {
        let (id, stamp) = (self.ctx.id, self.ctx.next_stamp());
        let interval = self.ctx.settings.discovery.advert_interval;
        let lifetime =
            interval * LIFETIME_INTERVALS + self.ctx.settings.links.grace.max(LAST_CALL * 2);
        let serial = self.gateways.known.get(&id).map_or(0, |known| known.serial.wrapping_add(1));
        let (uplink, usage, issued) = (self.gateways.offer(), Usage::default(), self.ctx.now);
        let expires = issued + lifetime;
        self.gateways.known.insert(id, Known { stamp, serial, uplink, issued, expires, usage });
        if let Some((_, service)) = self.gateways.service(self.ctx.now, id) {
            self.ctx.count(Counter::AdvertsSent);
            self.broadcast(Advert { report: self.own_report(stamp, Path::at(id)), service });
        }
        let gap = self.gateways.advert_gap.min(interval);
        self.gateways.advert_gap = gap * 2;
        if self.gateways.own.is_some() || gap < interval {
            let gap = self.ctx.jitter(gap, 1.0, 1.1);
            self.ctx.wake_within(Timer::Advert, gap);
        }
    }

    /// Takes an advertisement from a flood or an offer. Returns its path from the gateway to here.
    pub(crate) fn hear_advert(
        &mut self,
        label: LinkLabel,
        report: &Report,
        service: &Service,
        via: Via,
    ) -> Option<Path> {
        let node = report.path.origin;
        if node != self.ctx.id && self.links.usable(label).is_some() {
            self.note_advert(report, service, via);
        }
        let path = self.hear_report(label, report, via)?;
        if self.gateways.latest(node) == Some(report.stamp) {
            self.take_copy(report, Purpose::Advert, path.clone());
        }
        self.review_gateways();
        Some(path)
    }

    fn note_advert(&mut self, report: &Report, service: &Service, via: Via) {
        let (node, issued) = (report.path.origin, self.ctx.now - millis(report.age_ms.into()));
        let expires = self.ctx.now + secs(service.lifetime_s.into()).min(MAX_LIFETIME);
        let known = self.gateways.known.get(&node);
        if known.is_none() && self.gateways.known.len() >= MAX_KNOWN {
            return self.ctx.table_full("gateways");
        }
        // Of two boots, the later has the newer flood, or the advertisement that lasts longer.
        let later = known.is_none_or(|known| {
            let newer = via == Via::Flood && issued > known.issued || expires > known.expires;
            report.stamp.follows(known.stamp).unwrap_or(newer)
        });
        if later {
            let (uplink, usage) =
                known.map(|known| (known.uplink.clone(), known.usage)).unwrap_or_default();
            let (stamp, serial) = (report.stamp, service.serial);
            self.gateways
                .known
                .insert(node, Known { stamp, serial, uplink, issued, expires, usage });
            self.set_gateway_uplink(node, service.uplink.clone(), "it has withdrawn");
        }
    }

    /// Records what a gateway now offers. `why_not` explains a `None`.
    pub(super) fn set_gateway_uplink(
        &mut self,
        node: NodeId,
        uplink: Option<Uplink>,
        why_not: &str,
    ) {
        let Some(known) = self.gateways.known.get_mut(&node) else { return };
        if let Some(uplink) = &uplink {
            known.usage.load.report(self.ctx.now, uplink.load);
        }
        match (std::mem::replace(&mut known.uplink, uplink), &known.uplink) {
            (None, Some(_)) => {
                self.ctx.event(EventKind::GatewayUp, node, "it advertises a working uplink")
            }
            (Some(_), None) => self.ctx.event(EventKind::GatewayDown, node, why_not),
            _ => {}
        }
        self.install(node);
    }

    /// Asks the neighbour on `label` for the advertisements that its digest shows we lack. Floods
    /// are rare and broadcast is lossy, so this is what makes them reliable, and a new node quick.
    pub(crate) fn catch_up(&mut self, label: LinkLabel, choices: &[Choice]) {
        let (now, own) = (self.ctx.now, self.ctx.id.tag().0.to_be_bytes());
        for choice in choices.iter().filter(|choice| choice.destination != own) {
            let Some(serial) = choice.advert else { continue };
            let node = self
                .routes
                .named(choice.destination)
                .filter(|node| self.routes.active(*node).is_some());
            let known = node.and_then(|node| self.gateways.known.get(&node));
            let behind = known.is_none_or(|known| serial.wrapping_sub(known.serial) as i8 > 0);
            let has_room = self.gateways.asked.len() < MAX_KNOWN;
            let asked = self.gateways.asked.get(&choice.destination);
            if behind && asked.map_or(has_room, |at| now - *at >= ASK_GAP) {
                self.gateways.asked.insert(choice.destination, now);
                self.send(
                    label,
                    Inquiry { destination: choice.destination, occasion: Occasion::CatchUp },
                );
            }
        }
    }

    pub(crate) fn expire_gateways(&mut self) {
        let now = self.ctx.now;
        self.gateways.asked.retain(|_, at| now - *at < ASK_GAP);
        let expired = self.gateways.known.iter().filter(|(_, known)| known.expires <= now);
        for node in expired.map(|(node, _)| *node).collect::<Vec<_>>() {
            self.set_gateway_uplink(node, None, "its advertisements have stopped");
            self.gateways.known.remove(&node);
        }
        self.review_gateways();
    }
}
