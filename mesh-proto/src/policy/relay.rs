//! A node's part in another's search under a rule: it forwards copies, or picks among them.

use std::time::Duration;

use mesh_common::LinkLabel;

use super::{Measured, Policies};
use crate::context::Timer;
use crate::discovery::Discovery;
use crate::event::Counter;
use crate::mesh::Mesh;
use crate::path::Path;
use crate::rule::{Frontier, MAX_COPIES, Metric, Quantity};
use crate::units::{millis, secs};
use crate::wire::{Appendix, Capabilities, Items, RuleQuery, RuleReply, Stamp, Survey};
use crate::{Families, Family, Mac, NodeId, PortId, Time};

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
    /// The items of the first copy. Replies gather the capabilities.
    items: Items,
    began: Time,
    /// Copies that have not been measured yet, with their arrival links.
    waiting: Vec<(LinkLabel, Survey)>,
    frontier: Frontier,
    /// At a destination: the copies that fit, and those that were replied to.
    arrived: Vec<Measured>,
    answered: Vec<Path>,
}

/// Returns the number of frames sent.
pub(super) fn flood_rule_query(
    mesh: &mut Mesh,
    discovery: &mut Discovery,
    port: PortId,
    (query, items): (RuleQuery, Items),
    insist: bool,
) -> usize {
    let lossy =
        if insist { discovery.lossy_neighbors(mesh, port, &query.survey.path) } else { Vec::new() };
    let message = (query, Appendix { shared: Capabilities::NONE, items }).into();
    for mac in [Mac::BROADCAST].iter().chain(&lossy) {
        mesh.links.transmit(&mut mesh.ctx, port, *mac, &message);
    }
    1 + lossy.len()
}

impl Policies {
    pub fn handle_rule_query(
        &mut self,
        mesh: &mut Mesh,
        discovery: &mut Discovery,
        label: LinkLabel,
        (query, appendix): (RuleQuery, Appendix),
    ) {
        let Survey { stamp, ref path, .. } = query.survey;
        let (origin, now) = (path.origin, mesh.ctx.now);
        let from_its_end = mesh.links.usable(label).is_some_and(|hop| hop.node == path.last());
        if !from_its_end || path.position(mesh.ctx.id).is_some() {
            return;
        }
        if !self.floods.contains_key(&(origin, stamp)) {
            if self.floods.len() >= MAX_FLOODS {
                return mesh.ctx.table_full("searches under rules");
            } else if !discovery.allow_flood(now, origin) {
                return mesh.ctx.count(Counter::FloodsLimited);
            }
        }
        if query.survey.rule.gathers(Metric::Delay) {
            mesh.links.time_link(&mut mesh.ctx, label);
        }
        let flood = self.floods.entry((origin, stamp)).or_insert_with(|| RuleFlood {
            query: query.clone(),
            items: appendix.items,
            began: now,
            waiting: Vec::new(),
            frontier: Frontier::default(),
            arrived: Vec::new(),
            answered: Vec::new(),
        });
        if flood.waiting.len() < MAX_HELD && flood.query.survey.rule == query.survey.rule {
            flood.waiting.push((label, query.survey));
            self.await_copies(mesh, origin, stamp);
        }
    }

    fn await_copies(&mut self, mesh: &mut Mesh, origin: NodeId, stamp: Stamp) {
        let delay = mesh.ctx.jitter(FORWARD_DELAY, 0.3, 1.0);
        mesh.ctx.wake_within(Timer::RuleFlood(origin, stamp), delay);
    }

    /// `exits` are the families for which this node is a working gateway.
    pub fn pass_on_copies(
        &mut self,
        mesh: &mut Mesh,
        discovery: &mut Discovery,
        origin: NodeId,
        stamp: Stamp,
        exits: Families,
    ) {
        let Some(mut flood) = self.floods.remove(&(origin, stamp)) else { return };
        let copies = self.measure_copies(mesh, &mut flood);
        let target = flood.query.target;
        // Another node may announce a smaller network around the target, or be a gateway too.
        if !mesh.directory.is_own_address(target) {
            copies.iter().for_each(|copy| self.forward_copy(mesh, discovery, &mut flood, copy));
        }
        let way_out = !mesh.directory.is_in_mesh(target) && exits[Family::of(target)];
        if let Some(prefix_len) = mesh
            .directory
            .own_match(&mesh.ctx, target)
            .map(|it| it.prefix_len())
            .or(way_out.then_some(0))
        {
            self.reply_to_copies(mesh, &mut flood, copies, prefix_len);
        }
        if !flood.waiting.is_empty() {
            self.await_copies(mesh, origin, stamp);
        }
        self.floods.insert((origin, stamp), flood);
    }

    /// The waiting copies, extended to here, best first. Those whose link is being timed wait on.
    fn measure_copies(&mut self, mesh: &mut Mesh, flood: &mut RuleFlood) -> Vec<Measured> {
        let (rule, node) =
            (&flood.query.survey.rule, mesh.links.node_facts(&mesh.ctx, self.battery_percent));
        let timed = rule.gathers(Metric::Delay);
        let ready = flood
            .waiting
            .extract_if(.., |(label, _)| !timed || mesh.links.time_link(&mut mesh.ctx, *label));
        let measure = ready.collect::<Vec<_>>().into_iter().filter_map(|(label, mut survey)| {
            let (hop, link) = mesh.links.arrival(&mesh.ctx, label, survey.min_signal)?;
            let path = survey.path.extended(hop)?;
            rule.extend(&mut survey.tallies, &link, &node);
            Some(Measured::new(path, survey.tallies))
        });
        let mut copies: Vec<_> = measure.collect();
        copies.sort_by(|a, b| rule.rank(&a.tallies, &b.tallies));
        copies
    }

    fn forward_copy(
        &mut self,
        mesh: &mut Mesh,
        discovery: &mut Discovery,
        flood: &mut RuleFlood,
        copy: &Measured,
    ) {
        let new_ears = mesh.links.hops().filter(|(_, hop)| !copy.nodes.contains(&hop.node));
        let mut ports: Vec<_> = new_ears.map(|(port, _)| port).collect();
        let RuleQuery { survey, allowance, .. } = &flood.query;
        if ports.is_empty()
            || !mesh.links.relays_from(&copy.path)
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
            let frames = flood_rule_query(
                mesh,
                discovery,
                port,
                (query.clone(), flood.items.clone()),
                insist,
            );
            mesh.ctx.add(Counter::RuleCopiesForwarded, frames);
        }
    }

    fn reply_to_copies(
        &mut self,
        mesh: &mut Mesh,
        flood: &mut RuleFlood,
        copies: Vec<Measured>,
        prefix_len: u8,
    ) {
        let Survey { stamp, rule, .. } = &flood.query.survey;
        flood.arrived.extend(copies.into_iter().filter(|copy| rule.fits(&copy.tallies)));
        flood.arrived.sort_by(|a, b| rule.rank(&a.tallies, &b.tallies));
        flood.arrived.truncate(MAX_HELD);
        let most = if rule.quantity() == Quantity::Any { 1 } else { MAX_COPIES.into() };
        for route in rule.select(&flood.arrived) {
            if flood.answered.len() < most && !flood.answered.contains(&route.path) {
                flood.answered.push(route.path.clone());
                let (path, tallies) = (route.path.reversed(), route.tallies.clone());
                mesh.ctx.count(Counter::RepliesSent);
                mesh.send(
                    path.hops[0].label,
                    (RuleReply { stamp: *stamp, path, tallies, prefix_len }, mesh.ctx.capabilities),
                );
            }
        }
    }

    pub fn handle_rule_reply(
        &mut self,
        mesh: &mut Mesh,
        label: LinkLabel,
        (reply, appendix): (RuleReply, Appendix),
    ) {
        match mesh.step_along(label, &reply.path) {
            Some((_, Some(next))) => mesh.send(next, (reply, appendix)),
            Some((path, None)) => {
                let route =
                    Measured { shared: appendix.shared, ..Measured::new(path, reply.tallies) };
                self.check_returned(mesh, reply.stamp, &route);
                self.route_reported(mesh, reply.stamp, route, reply.prefix_len);
            }
            None => {}
        }
    }

    pub(super) fn expire_rule_floods(&mut self, mesh: &mut Mesh) {
        let now = mesh.ctx.now;
        self.floods.retain(|_, flood| now - flood.began < MEMORY);
    }
}
