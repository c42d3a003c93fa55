//! Works out the forwarding plane's table of gateways.

use std::time::Duration;

use super::gett::{self, Room};
use super::{Uplink, Usage};
use crate::context::millis;
use crate::io::{GatewayEntry, MAX_GATEWAYS, Write};
use crate::path::Score;
use crate::settings::MultipathMode;
use crate::{Family, Node, NodeId};

/// The sum of the weights.
const WHOLE: f64 = 1000.0;
/// No flow is sprayed over two paths whose round trips differ by more. That is half of the time
/// that a gateway waits for a packet one way, and leaves the rest for queues.
const MAX_SKEW: Duration = millis(100);

/// A working gateway.
struct Candidate<'a> {
    node: NodeId,
    uplink: &'a Uplink,
    usage: &'a Usage,
    /// `None` while a new route is searched for. The gateway keeps its flows meanwhile.
    score: Option<Score>,
    weight: f64,
}

impl Candidate<'_> {
    /// Only the gateways of the lowest tier get new traffic.
    fn tier(&self) -> impl Ord + use<> {
        let troubles = self.score.map(|score| (score.drained > 0, score.weak > 0));
        (self.score.is_none(), self.uplink.standby, troubles)
    }

    fn room(&self) -> Room {
        let bandwidth = self.score.map(|score| score.cost.bandwidth()).unwrap_or_default();
        let ceiling = bandwidth.min(self.uplink.capacity);
        Room { ceiling, others: self.usage.load.others(), in_use: self.usage.in_use }
    }

    fn carries_for(&self, designated: &Self) -> bool {
        let delays = self.usage.balance.base.zip(designated.usage.balance.base);
        designated.uplink.hears.contains(&self.node.tag().0)
            && delays.is_some_and(|(own, other)| own.abs_diff(other) <= MAX_SKEW)
    }

    /// A flow's designated gateway carries all its replies, and all of it on the uplink. A weak
    /// gateway would hold a flow back, and does more good by carrying for a strong one.
    fn defers_to(&self, other: &Self) -> bool {
        let covered = |family| other.uplink.serves(family) || !self.uplink.serves(family);
        (f64::MIN_POSITIVE..other.weight / 2.0).contains(&self.weight)
            && self.carries_for(other)
            && Family::ALL.into_iter().all(covered)
    }
}

impl Node {
    /// Brings the forwarding plane's gateways up to date.
    pub(crate) fn review_gateways(&mut self) {
        let mode = self.ctx.settings.multipath.mode;
        let mut entries = entries(&self.candidates(), mode);
        for (node, known) in &mut self.gateways.known {
            known.usage.in_use =
                entries.iter().any(|entry| entry.weight > 0 && entry.node == node.tag());
        }
        entries.extend(
            self.leftovers.gateways(|tag| self.gateways.nodes().any(|node| node.tag() == tag)),
        );
        entries.truncate(MAX_GATEWAYS);
        let table = (mode, entries);
        if self.gateways.written.as_ref() != Some(&table) {
            self.gateways.written = Some(table.clone());
            self.ctx.write(Write::SetGateways(table.0, table.1));
            self.release_outbound();
        }
    }

    /// The gateways that belong in the table, best first, with weights that add up to 1.
    fn candidates(&self) -> Vec<Candidate<'_>> {
        let scale = self.scale();
        let candidate = |(node, uplink): (NodeId, _)| {
            let score = self.routes.active(node).map(|path| path.score(scale));
            let usage = &self.gateways.known.get(&node)?.usage;
            (score.is_some() || self.searches.is_open(node.0)).then_some(Candidate {
                node,
                uplink,
                usage,
                score,
                weight: 0.0,
            })
        };
        let mut candidates: Vec<_> = self.other_gateways().filter_map(candidate).collect();
        candidates.sort_by_key(|candidate| (candidate.tier(), candidate.score, candidate.node));
        self.weigh(&mut candidates);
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

    fn weigh(&self, candidates: &mut [Candidate<'_>]) {
        let multipath = &self.ctx.settings.multipath;
        let Some(best) = candidates.first().map(Candidate::tier) else { return };
        let eligible = match multipath.mode {
            MultipathMode::Single => 1,
            _ => candidates.partition_point(|candidate| candidate.tier() == best),
        };
        let rooms: Vec<_> = candidates[..eligible].iter().map(Candidate::room).collect();
        for (candidate, weight) in
            candidates.iter_mut().zip(gett::weights(&rooms, multipath.gateways))
        {
            let trimmed = multipath.mode == MultipathMode::Packet;
            candidate.weight = weight * if trimmed { candidate.usage.balance.trim } else { 1.0 };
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
                && candidates.iter().any(|other| gateway.defers_to(other)),
            spray_via: carriers.map(|(place, _)| 1 << place).sum(),
        }
    };
    candidates.iter().map(entry).collect()
}
