//! Works out the forwarding plane's table of gateways.

use std::collections::BTreeMap;

use super::gett::{self, Room};
use super::{Gateways, Known, Uplink, Usage};
use crate::discovery::Discovery;
use crate::io::{GatewayEntry, MAX_GATEWAYS, Write};
use crate::mesh::Mesh;
use crate::path::Score;
use crate::settings::MultipathMode;
use crate::{Family, NodeId};

/// The sum of the weights.
const WHOLE: f64 = 1000.0;

/// A working gateway.
struct Candidate<'a> {
    node: NodeId,
    uplink: &'a Uplink,
    usage: &'a Usage,
    /// `None` while a new route is searched for. The gateway keeps its flows meanwhile.
    score: Option<Score>,
    weight: f64,
    /// Its weight before `packet` mode's corrections.
    claimed: f64,
}

impl Candidate<'_> {
    /// Only the gateways of the lowest tier get new traffic.
    fn tier(&self) -> impl Ord + use<> {
        let drained = self.score.map(|score| score.drained > 0);
        (self.score.is_none(), self.uplink.standby, drained)
    }

    fn room(&self) -> Room {
        let bandwidth = self.score.map(|score| score.cost.bandwidth()).unwrap_or_default();
        let Usage { load, in_use, .. } = self.usage;
        let uplink = (self.uplink.capacity, load.others());
        Room { path: (bandwidth, load.others_in_mesh()), uplink, in_use: *in_use }
    }

    fn reaches(&self, other: &Self) -> bool {
        other.uplink.hears.contains(&self.node.tag().0)
    }

    fn carries_for(&self, designated: &Self) -> bool {
        self.reaches(designated) && self.usage.balance.can_join(&designated.usage.balance)
    }

    /// Whether new flows are better designated to `other`. The designated gateway carries all of a
    /// flow on its uplink, and all that is not sprayed, so it must be a strong one. Of two strong ones
    /// it is the one that both can carry for.
    fn defers_to(&self, other: &Self, strong: f64) -> bool {
        let covered = |family| other.uplink.serves(family) || !self.uplink.serves(family);
        let is_further = other.usage.balance.base > self.usage.balance.base;
        let is_nearer_carrier = is_further && self.carries_for(other) && !other.carries_for(self);
        self.weight > 0.0
            && other.weight >= strong
            && self.reaches(other)
            && (self.weight < strong || is_nearer_carrier)
            && Family::ALL.into_iter().all(covered)
    }
}

impl Gateways {
    /// Brings the forwarding plane's gateways up to date.
    pub fn review(&mut self, mesh: &mut Mesh, discovery: &mut Discovery) {
        let mode = mesh.ctx.settings.multipath.mode;
        let candidates = self.candidates(mesh, discovery);
        let mut entries = entries(&candidates, mode);
        let claims = candidates.iter().map(|it| (it.node, it.claimed.max(it.weight)));
        let claims = BTreeMap::from_iter(claims);
        for (node, Known { usage, .. }) in &mut self.known {
            usage.balance.claimed = claims.get(node).copied().unwrap_or_default();
            usage.in_use = usage.balance.claimed > 0.0;
        }
        let unheard =
            |entry: &&GatewayEntry| self.known.keys().all(|node| node.tag() != entry.node);
        let leftovers = self.leftovers.iter().filter(unheard);
        entries.extend(leftovers.map(|entry| GatewayEntry {
            weight: 0,
            spray_via: 0,
            ..entry.clone()
        }));
        entries.truncate(MAX_GATEWAYS);
        let table = (mode, entries);
        if self.written.as_ref() != Some(&table) {
            let before = self.written.replace(table.clone()).map(|(_, entries)| entries);
            self.absence.note_change(mesh.ctx.now, &before.unwrap_or_default(), &table.1);
            mesh.ctx.write(Write::SetGateways(table.0, table.1));
            discovery.release_outbound(mesh, self.entries());
        }
        self.tell_shares(mesh, false);
    }

    /// The gateways that belong in the table, best first, with weights that add up to 1.
    fn candidates(&self, mesh: &Mesh, discovery: &Discovery) -> Vec<Candidate<'_>> {
        let scale = mesh.ctx.scale();
        let candidate = |(node, uplink): (NodeId, _)| {
            let score = mesh.routes.active(node).map(|path| path.score(scale));
            let usage = &self.known.get(&node)?.usage;
            (score.is_some() || discovery.is_searching(node.0)).then_some(Candidate {
                node,
                uplink,
                usage,
                score,
                weight: 0.0,
                claimed: 0.0,
            })
        };
        let mut candidates: Vec<_> = self.other_gateways(mesh).filter_map(candidate).collect();
        candidates.sort_by_key(|candidate| (candidate.tier(), candidate.score, candidate.node));
        self.weigh(mesh, &mut candidates);
        // If the table is too small, those stay that get new flows, or that some sources need.
        candidates.sort_by_key(|gateway| {
            (
                gateway.weight == 0.0,
                gateway.weight == 0.0 && gateway.uplink.source_prefixes.is_empty(),
            )
        });
        candidates.truncate(MAX_GATEWAYS);
        candidates
    }

    fn weigh(&self, mesh: &Mesh, candidates: &mut [Candidate<'_>]) {
        let multipath = &mesh.ctx.settings.multipath;
        let Some(best) = candidates.first().map(Candidate::tier) else { return };
        let eligible = match multipath.mode {
            MultipathMode::Single => 1,
            _ => candidates.partition_point(|candidate| candidate.tier() == best),
        };
        let rooms: Vec<_> = candidates[..eligible].iter().map(Candidate::room).collect();
        let weights = gett::weights(&rooms, multipath.gateways);
        let trimmed =
            |(candidate, weight): (&Candidate<'_>, &f64)| weight * candidate.usage.balance.factor();
        let trimmed = Vec::from_iter(candidates.iter().zip(&weights).map(trimmed));
        // A resting path is better than none.
        let is_trimmed =
            multipath.mode == MultipathMode::Packet && trimmed.iter().any(|it| *it > 0.0);
        for (at, candidate) in candidates[..eligible].iter_mut().enumerate() {
            candidate.weight = if is_trimmed { trimmed[at] } else { weights[at] };
            candidate.claimed = weights[at];
        }
        let total: f64 = candidates.iter().map(|candidate| candidate.weight).sum();
        candidates.iter_mut().for_each(|candidate| candidate.weight /= total);
        Family::ALL.into_iter().for_each(|family| cover(candidates, family));
    }
}

/// Gives the least weight to the best regular gateway for `family`, if none of the chosen ones
/// serves it. The forwarding plane would otherwise pick among all, standby gateways included.
fn cover(candidates: &mut [Candidate<'_>], family: Family) {
    let serves = |candidate: &Candidate<'_>| candidate.uplink.serves(family);
    if !candidates.iter().any(|candidate| serves(candidate) && candidate.weight > 0.0)
        && let Some(best) = candidates.iter_mut().find(|it| serves(it) && !it.uplink.standby)
    {
        best.weight = 1.0 / WHOLE;
    }
}

fn entries(candidates: &[Candidate<'_>], mode: MultipathMode) -> Vec<GatewayEntry> {
    let strong = candidates.iter().map(|gateway| gateway.weight).fold(0.0, f64::max) / 2.0;
    let entry = |gateway: &Candidate<'_>| {
        let carriers = candidates
            .iter()
            .enumerate()
            .filter(|(_, other)| mode == MultipathMode::Packet && other.carries_for(gateway));
        GatewayEntry {
            node: gateway.node.tag(),
            weight: ((gateway.weight * WHOLE).round() as u32).max((gateway.weight > 0.0).into()),
            ipv4: gateway.uplink.ipv4,
            ipv6: gateway.uplink.ipv6,
            source_prefixes: gateway.uplink.source_prefixes.clone(),
            only_carries: mode == MultipathMode::Packet
                && candidates.iter().any(|other| gateway.defers_to(other, strong)),
            spray_via: carriers.map(|(place, _)| 1 << place).sum(),
        }
    };
    candidates.iter().map(entry).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Time;
    use crate::path::tests::node;
    use crate::units::millis;

    /// For two gateways with these weights and round trips: who carries for each, and whether it
    /// gets flows.
    fn roles(gateways: [(f64, u64); 2]) -> Vec<(u16, bool)> {
        let uplink = |at: usize| Uplink {
            ipv4: true,
            hears: vec![node(1 - at as u8).tag().0],
            ..Uplink::default()
        };
        let usages = gateways.map(|(_, round_trip)| {
            let mut usage = Usage::default();
            usage.balance.sample(Time(0), millis(round_trip));
            usage
        });
        let uplinks = [0, 1].map(uplink);
        let candidates = [0, 1].map(|at| Candidate {
            node: node(at as u8),
            uplink: &uplinks[at],
            usage: &usages[at],
            score: None,
            weight: gateways[at].0,
            claimed: gateways[at].0,
        });
        let entries = entries(&candidates, MultipathMode::Packet);
        entries.iter().map(|entry| (entry.spray_via, !entry.only_carries)).collect()
    }

    #[test]
    fn equal_gateways_carry_for_each_other() {
        assert_eq!(roles([(0.5, 1), (0.5, 4)]), [(0b10, true), (0b01, true)]);
    }

    #[test]
    fn weak_gateway_only_carries() {
        assert_eq!(roles([(0.8, 1), (0.2, 1)]), [(0b10, true), (0b01, false)]);
    }

    #[test]
    fn further_gateway_is_designated_and_the_nearer_carries() {
        assert_eq!(roles([(0.5, 1), (0.5, 41)]), [(0, false), (0b01, true)]);
    }

    #[test]
    fn gateway_that_is_both_weak_and_far_is_not_used() {
        assert_eq!(roles([(0.8, 1), (0.2, 41)]), [(0, true), (0b01, false)]);
    }

    #[test]
    fn very_different_delays_are_not_combined() {
        assert_eq!(roles([(0.5, 1), (0.5, 600)]), [(0, true), (0, true)]);
    }
}
