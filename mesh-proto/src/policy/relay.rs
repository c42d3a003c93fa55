//! A node's part in another's search under a rule: it forwards copies, or picks among them.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use mesh_common::LinkLabel;

use super::Measured;
use crate::context::{Timer, millis, secs};
use crate::event::Counter;
use crate::path::Path;
use crate::rule::{Frontier, MAX_COPIES, Metric, Quantity};
use crate::wire::{RuleQuery, RuleReply, Stamp, Survey};
use crate::{Family, Mac, Node, NodeId, PortId, Time};

const MAX_FLOODS: usize = 256;
/// The most copies of one query that wait to be forwarded, and that its destination chooses from.
const MAX_HELD: usize = 96;
/// Longer than any copy can be under way.
const MEMORY: Duration = secs(5);
/// The longest random wait, in which better copies can overtake worse ones.
const FORWARD_DELAY: Duration = millis(10);
/// How many copies of an insistent query go to lossy neighbours by unicast.
const INSISTENT_COPIES: usize = 3;

pub(super) struct RuleFlood {
    /// The first copy. All others must ask the same.
    query: RuleQuery,
    began: Time,
    /// Copies that have not been measured yet, with their arrival links.
    waiting: Vec<(LinkLabel, Survey)>,
    frontier: Frontier,
    /// At a destination: the copies that fit, and those that were replied to.
    arrived: Vec<Measured>,
    answered: Vec<Path>,
}

impl Node {
    pub(crate) fn handle_rule_query(&mut self, label: LinkLabel, query: RuleQuery) {
        let Survey { stamp, ref path, .. } = query.survey;
        let (origin, now) = (path.origin, self.ctx.now);
        let from_its_end = self.links.usable(label).is_some_and(|hop| hop.node == path.last());
        if !from_its_end || path.position(self.ctx.id).is_some() {
            return;
        }
        if !self.policies.floods.contains_key(&(origin, stamp)) {
            if self.policies.floods.len() >= MAX_FLOODS {
                return self.ctx.table_full("searches under rules");
            } else if !self.floods.allow(now, origin) {
                return self.ctx.count(Counter::FloodsLimited);
            }
        }
        if query.survey.rule.gathers(Metric::Delay) {
            self.time_link(label);
        }
        let flood = self.policies.floods.entry((origin, stamp)).or_insert_with(|| RuleFlood {
            query: query.clone(),
            began: now,
            waiting: Vec::new(),
            frontier: Frontier::default(),
            arrived: Vec::new(),
            answered: Vec::new(),
        });
        if flood.waiting.len() < MAX_HELD && flood.query.survey.rule == query.survey.rule {
            flood.waiting.push((label, query.survey));
            self.await_copies(origin, stamp);
        }
    }

    fn await_copies(&mut self, origin: NodeId, stamp: Stamp) {
        let delay = self.ctx.jitter(FORWARD_DELAY, 0.3, 1.0);
        self.ctx.wake_within(Timer::RuleFlood(origin, stamp), delay);
    }

    pub(crate) fn pass_on_copies(&mut self, origin: NodeId, stamp: Stamp) {
        let Some(mut flood) = self.policies.floods.remove(&(origin, stamp)) else { return };
        let copies = self.measure_copies(&mut flood);
        let target = flood.query.target;
        // Another node may announce a smaller network around the target, or be a gateway too.
        if !self.identity.prefixes.contains(&target.into()) {
            copies.iter().for_each(|copy| self.forward_copy(&mut flood, copy));
        }
        if let Some(prefix_len) = self.prefix_len_for(target) {
            self.reply_to_copies(&mut flood, copies, prefix_len);
        }
        if !flood.waiting.is_empty() {
            self.await_copies(origin, stamp);
        }
        self.policies.floods.insert((origin, stamp), flood);
    }

    /// The waiting copies, extended to here, best first. Those whose link is being timed wait on.
    fn measure_copies(&mut self, flood: &mut RuleFlood) -> Vec<Measured> {
        let (rule, node) = (&flood.query.survey.rule, self.node_facts());
        let timed = rule.gathers(Metric::Delay);
        let ready = flood.waiting.extract_if(.., |(label, _)| !timed || self.time_link(*label));
        let measure = ready.collect::<Vec<_>>().into_iter().filter_map(|(label, mut survey)| {
            let (hop, link) = self.arrival(label, survey.min_signal)?;
            let path = survey.path.extended(hop)?;
            rule.extend(&mut survey.tallies, &link, &node);
            Some(Measured::new(path, survey.tallies))
        });
        let mut copies: Vec<_> = measure.collect();
        copies.sort_by(|a, b| rule.rank(&a.tallies, &b.tallies));
        copies
    }

    fn forward_copy(&mut self, flood: &mut RuleFlood, copy: &Measured) {
        let new_ears = self.links.iter().filter(|link| !copy.nodes.contains(&link.neighbor));
        let mut ports: Vec<_> = new_ears.filter_map(|link| link.hop.map(|_| link.port)).collect();
        let RuleQuery { survey, allowance, .. } = &flood.query;
        if ports.is_empty()
            || !flood.frontier.admit(&survey.rule, &copy.tallies, &copy.nodes, *allowance)
        {
            return;
        }
        let mut query = flood.query.clone();
        (query.survey.path, query.survey.tallies) = (copy.path.clone(), copy.tallies.clone());
        let insist = query.insist && flood.frontier.admitted() <= INSISTENT_COPIES;
        ports.sort_unstable();
        ports.dedup();
        for port in ports {
            let frames = self.flood_rule_query(port, query.clone(), insist);
            self.ctx.add(Counter::RuleCopiesForwarded, frames);
        }
    }

    /// Returns the number of frames sent.
    pub(super) fn flood_rule_query(
        &mut self,
        port: PortId,
        query: RuleQuery,
        insist: bool,
    ) -> usize {
        let lossy =
            if insist { self.lossy_neighbors(port, &query.survey.path) } else { Vec::new() };
        let message = query.into();
        for mac in [Mac::BROADCAST].iter().chain(&lossy) {
            self.transmit(port, *mac, &message);
        }
        1 + lossy.len()
    }

    /// How closely this node matches `target`, if it answers for it.
    fn prefix_len_for(&self, target: IpAddr) -> Option<u8> {
        let covering = self.identity.prefixes.iter().filter(|prefix| prefix.contains(&target));
        let way_out = !self.is_in_mesh(target) && self.gateways.offers(Family::of(target));
        covering.map(IpNet::prefix_len).max().or(way_out.then_some(0))
    }

    fn reply_to_copies(&mut self, flood: &mut RuleFlood, copies: Vec<Measured>, prefix_len: u8) {
        let Survey { stamp, rule, .. } = &flood.query.survey;
        flood.arrived.extend(copies.into_iter().filter(|copy| rule.fits(&copy.tallies)));
        flood.arrived.sort_by(|a, b| rule.rank(&a.tallies, &b.tallies));
        flood.arrived.truncate(MAX_HELD);
        let most = if rule.quantity() == Quantity::Any { 1 } else { MAX_COPIES.into() };
        for route in rule.select(&flood.arrived) {
            if flood.answered.len() < most && !flood.answered.contains(&route.path) {
                flood.answered.push(route.path.clone());
                let (path, tallies) = (route.path.reversed(), route.tallies.clone());
                self.ctx.count(Counter::RepliesSent);
                self.send(
                    path.hops[0].label,
                    RuleReply { stamp: *stamp, path, tallies, prefix_len },
                );
            }
        }
    }

    pub(crate) fn handle_rule_reply(&mut self, label: LinkLabel, reply: RuleReply) {
        match self.step_along(label, &reply.path) {
            Some((_, Some(next))) => self.send(next, reply),
            Some((path, None)) => {
                let route = Measured::new(path, reply.tallies);
                self.check_returned(reply.stamp, &route);
                self.route_reported(reply.stamp, route, reply.prefix_len);
            }
            None => {}
        }
    }

    pub(super) fn expire_rule_floods(&mut self) {
        let now = self.ctx.now;
        self.policies.floods.retain(|_, flood| now - flood.began < MEMORY);
    }
}
