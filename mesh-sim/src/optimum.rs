//! The truth against which routes are judged. It shares no code with the protocol.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use mesh_proto::io::{Class, RouteKey};
use mesh_proto::{LinkLabel, NodeId, NodeTag};

use crate::Sim;
use crate::channel::Edge;

/// A written route, followed through the tables of the nodes on it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Followed {
    pub labels: Vec<LinkLabel>,
    /// Each link, as its sending port and the place among that port's edges.
    pub links: Vec<(usize, usize)>,
    /// The host at which it ends, or `None` if some relay lacks its label.
    pub end: Option<usize>,
}

/// A working link, as a route's cost sees it.
#[derive(Clone, Copy)]
struct Leg {
    ett_us: f64,
    channel: Option<u16>,
}

impl Sim {
    fn leg(&self, port: usize, edge: &Edge) -> Option<Leg> {
        let channel = self.channel.ports[port].port.channel;
        Some(Leg { ett_us: self.channel.true_ett_us(port, edge)?, channel })
    }

    /// What it costs to take two links in a row, beyond their own costs.
    fn turn_cost(&self, a: Leg, b: Leg) -> f64 {
        let shared = a.channel.is_some() && a.channel == b.channel;
        let penalty = if shared { self.settings.discovery.same_channel_penalty } else { 0.0 };
        penalty * a.ett_us.min(b.ett_us)
    }

    /// Every host's least true cost in µs to any of `goals`. A link's cost depends on the next
    /// link, so Dijkstra's search runs over links and not over hosts.
    pub(crate) fn least_costs(&self, goals: impl Iterator<Item = usize>) -> Vec<Option<f64>> {
        let (mut legs, mut into) = (Vec::new(), vec![Vec::new(); self.hosts.len()]);
        for (port, interface) in self.channel.ports.iter().enumerate() {
            for (edge, leg) in interface.edges.iter().filter_map(|e| Some((e, self.leg(port, e)?)))
            {
                into[self.channel.ports[edge.to].host].push(legs.len());
                legs.push((interface.host, leg));
            }
        }
        let mut least = vec![None; self.hosts.len()];
        // From each host, a way that costs this much can be the start of no cheapest one.
        let mut useless_from = vec![f64::INFINITY; self.hosts.len()];
        // Floats that are not negative sort as their bits do.
        let mut open: BinaryHeap<_> = goals.map(|goal| Reverse((0, goal, None))).collect();
        let mut done = vec![false; legs.len()];
        while let Some(Reverse((bits, host, first))) = open.pop() {
            let cost = f64::from_bits(bits);
            let again = first.is_some_and(|first: usize| std::mem::replace(&mut done[first], true));
            if again || cost >= useless_from[host] {
                continue;
            }
            least[host].get_or_insert(cost);
            let first = first.map(|first| legs[first].1);
            let dearest_turn = first.map_or(0.0, |first| self.turn_cost(first, first));
            useless_from[host] = useless_from[host].min(cost + dearest_turn);
            for &index in into[host].iter().filter(|index| !done[**index]) {
                let (from, leg) = legs[index];
                let turn = first.map_or(0.0, |first| self.turn_cost(leg, first));
                open.push(Reverse(((cost + leg.ett_us + turn).to_bits(), from, Some(index))));
            }
        }
        least
    }

    /// The way that a packet would take from a host to `node`, if a route is written.
    pub(crate) fn follow(&self, mut host: usize, node: NodeTag) -> Option<Followed> {
        let route = self.hosts[host].forwarding.route(RouteKey { node, class: Class::DEFAULT })?;
        let mut links = Vec::with_capacity(route.labels.len());
        let mut cross = |label| {
            let entry = self.hosts[host].forwarding.link(label)?;
            let port = self.channel.port(host, entry.port)?;
            let edge = self.channel.edge_to(port, entry.peer_mac)?;
            links.push((port, edge));
            let far = &self.channel.ports[self.channel.ports[port].edges[edge].to];
            host = far.host;
            let back = self.hosts[host].forwarding.link(entry.peer_label)?;
            ((back.port, back.peer_mac) == (far.id, entry.local_mac)).then_some(())
        };
        let whole = route.labels.iter().all(|label| cross(*label).is_some());
        Some(Followed { labels: route.labels.clone(), links, end: whole.then_some(host) })
    }

    /// The true cost of some links in µs, if all of them work.
    pub(crate) fn true_cost(&self, links: &[(usize, usize)]) -> Option<f64> {
        let (mut cost, mut last) = (0.0, None);
        for &(port, edge) in links {
            let leg = self.leg(port, &self.channel.ports[port].edges[edge])?;
            cost += leg.ett_us + last.replace(leg).map_or(0.0, |last| self.turn_cost(last, leg));
        }
        Some(cost)
    }

    /// The nodes that the written route from one node to another crosses, as in `"s-a-d"`. It is
    /// empty without a route, and stops short at a relay that has dropped the next link.
    pub fn path(&self, from: &str, to: &str) -> String {
        let Some(route) = self.follow(self.index(from), self.id(to).tag()) else {
            return String::new();
        };
        let far = |&(port, edge): &(usize, usize)| {
            let host = self.channel.ports[self.channel.ports[port].edges[edge].to].host;
            self.hosts[host].member.identity.id
        };
        let ids: Vec<NodeId> =
            std::iter::once(self.id(from)).chain(route.links.iter().map(far)).collect();
        self.spell(&ids)
    }

    /// The least true cost in µs between two nodes, if anything connects them.
    pub fn least_cost(&self, from: &str, to: &str) -> Option<f64> {
        self.least_costs(std::iter::once(self.index(to)))[self.index(from)]
    }
}
