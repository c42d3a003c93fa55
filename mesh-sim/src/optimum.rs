//! The truth against which routes are judged. It shares no code with the protocol.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use mesh_proto::io::{Class, RouteKey};
use mesh_proto::{LinkLabel, NodeId, NodeTag};

use crate::Sim;

/// A written route, followed through the tables of the nodes on it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Followed {
    pub labels: Vec<LinkLabel>,
    /// Each link, as its sending port and the place among that port's edges.
    pub links: Vec<(usize, usize)>,
    /// The host at which it ends, or `None` if some relay lacks its label.
    pub end: Option<usize>,
}

impl Sim {
    /// Every host's least true cost in µs to any of `goals`, by Dijkstra's search.
    pub(crate) fn least_costs(&self, goals: impl Iterator<Item = usize>) -> Vec<Option<f64>> {
        let mut into = vec![Vec::new(); self.hosts.len()];
        for (port, interface) in self.channel.ports.iter().enumerate() {
            for edge in &interface.edges {
                if let Some(cost) = self.channel.true_ett_us(port, edge) {
                    into[self.channel.ports[edge.to].host].push((interface.host, cost));
                }
            }
        }
        let mut least = vec![None; self.hosts.len()];
        // Floats that are not negative sort as their bits do.
        let mut open: BinaryHeap<_> = goals.map(|goal| Reverse((0f64.to_bits(), goal))).collect();
        while let Some(Reverse((bits, host))) = open.pop() {
            if least[host].is_none() {
                let cost = *least[host].insert(f64::from_bits(bits));
                let further = |(from, link): &(usize, f64)| ((cost + link).to_bits(), *from);
                open.extend(into[host].iter().map(further).map(Reverse));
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
        let cost = |&(port, edge): &(usize, usize)| {
            self.channel.true_ett_us(port, &self.channel.ports[port].edges[edge])
        };
        links.iter().map(cost).sum()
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
