//! The node: it holds each mechanism's state, and hands each input to the right one.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::auth::Auth;
use crate::context::{Context, Timer, millis, secs};
use crate::deter::Deter;
use crate::duplicate::Claims;
use crate::event::Counter;
use crate::flood::Floods;
use crate::gateway::Gateways;
use crate::hello::PortState;
use crate::io::{Command, Identity, Key, Plane, Received, Sighting};
use crate::link::{Drain, Links};
use crate::notice::Notices;
use crate::policy::Policies;
use crate::ranking::Ranking;
use crate::request::Requests;
use crate::rescue::Offers;
use crate::restart::Leftovers;
use crate::route::{Routes, Via};
use crate::search::Searches;
use crate::trace::Traces;
use crate::trouble::Troubles;
use crate::wire::Message;
use crate::{PortId, Settings, Time};

const HOUSEKEEPING: Duration = secs(1);
/// A timer this late means that the daemon was not running.
const STALL: Duration = millis(10);

/// One router.
///
/// Every call that changes it takes the present time. After any such call the driver carries out
/// [`Node::poll_command`] until it is empty, and sleeps no longer than [`Node::poll_timeout`].
pub struct Node {
    pub(crate) ctx: Context,
    pub(crate) identity: Identity,
    pub(crate) auth: Auth,
    pub(crate) ports: BTreeMap<PortId, PortState>,
    pub(crate) links: Links,
    pub(crate) drains: Vec<Drain>,
    pub(crate) routes: Routes,
    pub(crate) floods: Floods,
    pub(crate) searches: Searches,
    pub(crate) requests: Requests,
    pub(crate) traces: Traces,
    pub(crate) notices: Notices,
    pub(crate) troubles: Troubles,
    pub(crate) ranking: Ranking,
    pub(crate) deter: Deter,
    pub(crate) offers: Offers,
    pub(crate) gateways: Gateways,
    pub(crate) claims: Claims,
    pub(crate) policies: Policies,
    pub(crate) leftovers: Leftovers,
}

impl Node {
    /// The first of `keys` signs and all are accepted; none turns authentication off. `seed` is the
    /// node's only randomness, and must differ each time that it starts.
    pub fn new(
        identity: Identity,
        settings: Settings,
        keys: Vec<Key>,
        seed: [u8; 32],
        now: Time,
    ) -> Self {
        let mut ctx = Context::new(identity.id, settings, seed, now);
        ctx.wake_within(Timer::Housekeeping, HOUSEKEEPING);
        Self {
            identity,
            auth: Auth::new(&mut ctx, keys),
            ports: BTreeMap::new(),
            links: Links::new(&mut ctx),
            drains: Vec::new(),
            routes: Routes::default(),
            floods: Floods::default(),
            searches: Searches::new(),
            requests: Requests::default(),
            traces: Traces::default(),
            notices: Notices::new(),
            troubles: Troubles::default(),
            ranking: Ranking::default(),
            deter: Deter::default(),
            offers: Offers::default(),
            gateways: Gateways::default(),
            claims: Claims::new(now),
            policies: Policies::new(),
            leftovers: Leftovers::default(),
            ctx,
        }
    }

    pub fn set_settings(&mut self, now: Time, settings: Settings) {
        self.advance(now);
        self.ctx.settings = settings;
        self.review_links();
        if self.has_uplink() {
            self.ctx.wake_within(Timer::Advert, self.ctx.settings.discovery.advert_interval);
        }
        for port in self.flood_ports() {
            self.hurry_hellos(port, 1);
        }
        self.ctx.wake_by(Timer::Housekeeping, now);
    }

    pub fn set_keys(&mut self, now: Time, keys: Vec<Key>) {
        self.advance(now);
        self.auth.set_keys(keys);
    }

    pub fn poll_command(&mut self) -> Option<Command> {
        self.ctx.commands.pop_front()
    }

    /// When [`Node::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Time {
        self.ctx.next_deadline().unwrap_or(self.ctx.now + HOUSEKEEPING)
    }

    pub fn count(&self, counter: Counter) -> u64 {
        self.ctx.counted(counter)
    }

    /// Moves the clock on, and makes sure that a stall of the daemon is not blamed on its links.
    pub(crate) fn advance(&mut self, now: Time) {
        let stall = now - self.poll_timeout().max(self.ctx.now);
        self.ctx.now = self.ctx.now.max(now);
        if stall > STALL {
            self.links.iter_mut().for_each(|link| link.excuse(now, stall));
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.advance(now);
        while let Some(timer) = self.ctx.pop_due() {
            match timer {
                Timer::Housekeeping => self.keep_house(),
                Timer::Hello(port) => self.send_hello(port),
                Timer::Beacon(port) => self.send_beacon(port),
                Timer::Link(label) => self.watch_link(label),
                Timer::Forward(origin, stamp) => self.forward_flood(origin, stamp),
                Timer::Deter(node) => self.deter_timeout(node),
                Timer::Searches => self.pump_searches(),
                Timer::Request(id) => self.answer(id, true),
                Timer::Trace(id) => self.continue_trace(id),
                Timer::Advert => self.advertise(),
                Timer::RuleFlood(origin, stamp) => self.pass_on_copies(origin, stamp),
                Timer::RuleSearches => self.pump_rule_searches(),
                Timer::Claim => self.claim_when_quiet(),
            }
        }
    }

    fn keep_house(&mut self) {
        let now = self.ctx.now;
        self.ctx.wake_within(Timer::Housekeeping, HOUSEKEEPING);
        self.auth.expire(now);
        self.searches.expire(now);
        self.notices.expire(now);
        self.troubles.expire(now);
        self.ranking.expire(now);
        self.claims.expire(now);
        self.sweep_leftovers();
        self.expire_floods();
        self.tend_routes();
        self.tend_policies();
        self.expire_gateways();
    }

    pub fn handle_sighting(&mut self, now: Time, sighting: Sighting) {
        self.advance(now);
        match sighting {
            Sighting::LinkUsed(label) => self.link_used(label),
            Sighting::RouteUsed(key) => {
                self.route_used(key.node);
                self.policy_used(key);
            }
            Sighting::Alert(alert) => self.handle_alert(&alert),
        }
    }

    pub fn handle_frame(&mut self, now: Time, frame: Received<'_>) {
        self.advance(now);
        if frame.plane == Plane::Data {
            return self.handle_probe(frame.payload);
        }
        for message in self.admit(frame).unwrap_or_default() {
            self.handle_message(frame, message);
        }
    }

    fn handle_message(&mut self, frame: Received<'_>, message: Message) {
        if let Message::Hello(hello) = &message {
            return self.handle_hello(frame.port, frame.from, hello);
        }
        let link =
            self.links.find(frame.port, frame.from).and_then(|label| self.links.get_mut(label));
        let Some(link) = link else { return };
        link.hear(self.ctx.now);
        let label = link.label;
        match message {
            Message::Challenge(_) | Message::Response(_) | Message::Hello(_) => {}
            Message::Beacon(beacon) => link.hear_sequence(&self.ctx, beacon.sequence),
            Message::Receipt(receipt) => self.handle_receipt(label, &receipt),
            Message::Query(query) => self.handle_query(label, &query),
            Message::Reply(reply) => self.handle_reply(label, reply),
            Message::Advert(advert) => {
                drop(self.hear_advert(label, &advert.report, &advert.service, Via::Flood))
            }
            Message::Notice(notice) => self.handle_notice(label, notice),
            Message::Inquiry(inquiry) => self.handle_inquiry(label, &inquiry),
            Message::Offer(offer) => self.handle_offer(label, &offer),
            Message::NoRoute(answer) => self.handle_no_route(label, &answer),
            Message::Visit(visit) => self.handle_visit(label, visit),
            Message::Status(status) => self.handle_status(label, status),
            Message::RuleQuery(query) => self.handle_rule_query(label, query),
            Message::RuleReply(reply) => self.handle_rule_reply(label, reply),
            Message::RuleCheck(check) => self.handle_rule_check(label, check),
            Message::Claim(claim) => self.handle_claim(claim),
        }
    }
}
