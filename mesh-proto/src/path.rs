//! Paths through the mesh, and how they compare.

use std::collections::BTreeMap;
use std::fmt;

use mesh_common::header::MAX_HOPS;
use mesh_common::{Dbm, LinkLabel};
use serde::{Deserialize, Serialize};

use crate::io::RouteEntry;
use crate::view::FoundRoute;
use crate::{Ett, NodeId};

/// One link of a path. Its metrics hold in both directions.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hop {
    /// The node at the far end.
    pub node: NodeId,
    /// The near node's label for the link.
    pub label: LinkLabel,
    /// The far node's label for it.
    pub back: LinkLabel,
    pub ett: Ett,
    /// ETX, in hundredths.
    pub etx: u32,
    pub mtu: u16,
    pub signal: Dbm,
    /// The radio's frequency in MHz, or zero.
    pub channel: u16,
    pub drained: bool,
}

impl Hop {
    /// What it adds to any path's cost.
    pub(crate) fn cost(&self, scale: Scale) -> Ett {
        let weak = self.signal < scale.min_signal;
        if weak { self.ett.scaled(1.0 + WEAK_PENALTY) } else { self.ett }
    }

    /// What the link counts for in a path that is joined from single links.
    pub(crate) fn guide_cost(&self, scale: Scale) -> Ett {
        if self.drained { self.ett.shunned() } else { self.cost(scale) }
    }
}

/// A link as one of its ends names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkName {
    pub node: NodeId,
    pub label: LinkLabel,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Path {
    pub origin: NodeId,
    pub hops: Vec<Hop>,
}

/// What a weak link adds to a path's cost, in multiples of its own ETT.
const WEAK_PENALTY: f64 = 4.0;

/// How good a path is. Lower is better, and the fields count in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Score {
    pub drained: usize,
    pub cost: Ett,
}

impl Score {
    /// Whether this is better than `other` by more than the share `margin` of its cost.
    pub fn beats(self, other: Self, margin: f64) -> bool {
        self < Self { cost: other.cost.scaled(1.0 - margin), ..other }
    }
}

/// What a [`Score`] depends on besides the path.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scale {
    pub min_signal: Dbm,
    pub same_channel_penalty: f64,
}

impl Path {
    pub fn at(origin: NodeId) -> Self {
        Self { origin, hops: Vec::new() }
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + '_ {
        std::iter::once(self.origin).chain(self.hops.iter().map(|hop| hop.node))
    }

    pub fn last(&self) -> NodeId {
        self.hops.last().map_or(self.origin, |hop| hop.node)
    }

    /// The node after the origin.
    pub fn next_hop(&self) -> NodeId {
        self.hops.first().map_or(self.origin, |hop| hop.node)
    }

    pub fn position(&self, node: NodeId) -> Option<usize> {
        self.nodes().position(|other| other == node)
    }

    pub fn labels(&self) -> impl DoubleEndedIterator<Item = LinkLabel> + '_ {
        self.hops.iter().map(|hop| hop.label)
    }

    /// Whether both cross the same links, whatever their metrics were at the time.
    pub fn same_links(&self, other: &Self) -> bool {
        self.labels().eq(other.labels())
    }

    /// The index of the hop that crosses `link`, in either direction.
    pub fn crossing(&self, link: LinkName) -> Option<usize> {
        self.nodes().zip(&self.hops).position(|(near, hop)| {
            (hop.label == link.label && near == link.node)
                || (hop.back == link.label && hop.node == link.node)
        })
    }

    /// How many links both paths cross.
    pub fn shared_links(&self, other: &Self) -> usize {
        let names = self.nodes().zip(self.labels()).map(|(node, label)| LinkName { node, label });
        names.filter(|link| other.crossing(*link).is_some()).count()
    }

    /// The same links, from the last node to the origin.
    pub fn reversed(&self) -> Self {
        let turn = |(near, hop): (NodeId, &Hop)| Hop {
            node: near,
            label: hop.back,
            back: hop.label,
            ..*hop
        };
        let mut hops: Vec<_> = self.nodes().zip(&self.hops).map(turn).collect();
        hops.reverse();
        Self { origin: self.last(), hops }
    }

    /// The path with one more hop, unless that makes a loop or is too long.
    pub fn extended(&self, hop: Hop) -> Option<Self> {
        (self.hops.len() < MAX_HOPS && self.position(hop.node).is_none())
            .then(|| Self { origin: self.origin, hops: [&self.hops[..], &[hop]].concat() })
    }

    /// Whether it is short enough for the data header and visits no node twice.
    pub fn is_valid(&self) -> bool {
        self.hops.len() <= MAX_HOPS
            && self.nodes().enumerate().all(|(index, node)| self.position(node) == Some(index))
    }

    pub fn ett(&self) -> Ett {
        self.hops.iter().map(|hop| hop.ett).sum()
    }

    pub fn link_mtu(&self) -> u16 {
        self.hops.iter().map(|hop| hop.mtu).min().unwrap_or(u16::MAX)
    }

    pub(crate) fn score(&self, scale: Scale) -> Score {
        let shared = self
            .hops
            .windows(2)
            .filter(|pair| pair[0].channel != 0 && pair[0].channel == pair[1].channel)
            .map(|pair| pair[0].ett.min(pair[1].ett).scaled(scale.same_channel_penalty));
        Score {
            drained: self.hops.iter().filter(|hop| hop.drained).count(),
            cost: self.hops.iter().map(|hop| hop.cost(scale)).sum::<Ett>() + shared.sum(),
        }
    }

    /// The score that the path will have if it goes on over `channel`, less that link's own cost.
    pub(crate) fn score_onward(&self, scale: Scale, channel: u16) -> Score {
        let shared = self.hops.last().filter(|hop| channel != 0 && hop.channel == channel);
        let penalty = shared.map_or(Ett(0), |hop| hop.ett.scaled(scale.same_channel_penalty));
        let score = self.score(scale);
        Score { cost: score.cost + penalty, ..score }
    }

    /// The path as the forwarding plane needs it. One that is known to be weak asks for no warnings.
    pub(crate) fn entry(&self, threshold: Dbm) -> RouteEntry {
        let weak = self.hops.iter().any(|hop| hop.signal < threshold);
        RouteEntry {
            labels: self.labels().collect(),
            link_mtu: self.link_mtu(),
            threshold: if weak { Dbm::NO_THRESHOLD } else { threshold },
        }
    }
}

impl From<&Path> for FoundRoute {
    fn from(path: &Path) -> Self {
        Self {
            path: path.nodes().collect(),
            hop_count: path.hops.len(),
            ett_us: path.ett().micros(),
            metrics: BTreeMap::new(),
        }
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.origin)?;
        self.hops.iter().try_for_each(|hop| write!(f, " > {}", hop.node))
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn node(number: u8) -> NodeId {
        NodeId([198, 18, 0, number].into())
    }

    /// A path on which node `a` has the label `100 * a + b` for its link to node `b`.
    pub fn path(nodes: &[u8]) -> Path {
        let label = |a: u8, b: u8| LinkLabel(100 * u16::from(a) + u16::from(b));
        let hop = |pair: &[u8]| Hop {
            node: node(pair[1]),
            label: label(pair[0], pair[1]),
            back: label(pair[1], pair[0]),
            ett: Ett(1000),
            etx: 100,
            mtu: 1500,
            signal: Dbm::UNKNOWN,
            channel: 0,
            drained: false,
        };
        Path { origin: node(nodes[0]), hops: nodes.windows(2).map(hop).collect() }
    }

    const SCALE: Scale = Scale { min_signal: Dbm(92), same_channel_penalty: 0.5 };

    #[test]
    fn reversing_swaps_each_links_labels() {
        assert_eq!(path(&[1, 2, 3]).reversed(), path(&[3, 2, 1]));
    }

    #[test]
    fn a_link_is_found_by_the_name_of_either_end() {
        let find = |at, label| {
            path(&[1, 2, 3]).crossing(LinkName { node: node(at), label: LinkLabel(label) })
        };
        assert_eq!([find(2, 203), find(3, 302), find(1, 203)], [Some(1), Some(1), None]);
    }

    #[test]
    fn a_loop_is_refused() {
        assert!(!path(&[1, 2, 3, 2]).is_valid());
        assert_eq!(path(&[1, 2, 3]).extended(path(&[3, 1]).hops[0]), None);
    }

    #[test]
    fn a_fair_way_round_beats_a_weak_link_which_beats_a_long_way_and_a_drained_link() {
        let (mut weak, mut drained) = (path(&[1, 2, 4]), path(&[1, 4]));
        weak.hops[1].signal = Dbm::new(-85.0);
        drained.hops[0].drained = true;
        assert!(path(&[1, 5, 6, 7, 4]).score(SCALE) < weak.score(SCALE));
        assert!(weak.score(SCALE) < path(&[1, 5, 6, 7, 8, 9, 10, 4]).score(SCALE));
        assert!(weak.score(SCALE) < drained.score(SCALE));
        assert_eq!(weak.entry(SCALE.min_signal).threshold, Dbm::NO_THRESHOLD);
    }

    #[test]
    fn relaying_on_the_arrival_channel_costs_more() {
        let cost = |channels: [u16; 2]| {
            let mut path = path(&[1, 2, 3]);
            path.hops.iter_mut().zip(channels).for_each(|(hop, mhz)| hop.channel = mhz);
            path.score(SCALE).cost.0
        };
        assert_eq!([[2412, 2412], [2412, 5180], [0, 0]].map(cost), [2500, 2000, 2000]);
    }
}
