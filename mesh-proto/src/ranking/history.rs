//! Historic ranking: which neighbours have given the best routes to each destination.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::context::Context;
use crate::io::SavedRank;
use crate::units::secs;
use crate::{Ett, NodeId, Time};

const MAX_DESTINATIONS: usize = 4096;
/// The best few neighbours are kept for each destination.
const MAX_NEIGHBORS: usize = 6;
/// How long a rank lasts without a report.
const LIFETIME: Duration = secs(1800);

#[derive(Clone, Copy, Debug)]
struct Rank {
    neighbor: NodeId,
    rank: Ett,
    /// The discovery of its latest report, the best cost reported in it, and the rank before it.
    round: Option<(u32, Ett, Option<Ett>)>,
    heard: Time,
}

/// Each destination's ranks, best first.
#[derive(Default)]
pub(super) struct History(BTreeMap<NodeId, Vec<Rank>>);

impl History {
    /// Takes w_i, the `cost` through `neighbor` in discovery `round`: r_i = (1 − α) w_i + α r_(i−1).
    pub fn record(
        &mut self,
        ctx: &mut Context,
        destination: NodeId,
        neighbor: NodeId,
        cost: Ett,
        round: u32,
    ) {
        if self.0.len() >= MAX_DESTINATIONS && !self.0.contains_key(&destination) {
            return ctx.table_full("ranking");
        }
        let ranks = self.0.entry(destination).or_default();
        let old = ranks
            .iter()
            .position(|rank| rank.neighbor == neighbor)
            .map(|index| ranks.remove(index));
        let (cost, before) = match old.and_then(|old| old.round) {
            Some((same, best, before)) if same == round => (cost.min(best), before),
            _ => (cost, old.map(|old| old.rank)),
        };
        let alpha = ctx.settings.ranking.alpha;
        let rank = before.map_or(cost, |before| cost.scaled(1.0 - alpha) + before.scaled(alpha));
        let place = ranks.partition_point(|other| other.rank < rank);
        ranks.insert(
            place,
            Rank { neighbor, rank, round: Some((round, cost, before)), heard: ctx.now },
        );
        ranks.truncate(MAX_NEIGHBORS);
    }

    /// The discoveries of `destination` are about to be numbered anew.
    pub fn end_round(&mut self, destination: NodeId) {
        self.0.get_mut(&destination).into_iter().flatten().for_each(|rank| rank.round = None);
    }

    pub fn forget(&mut self, destination: NodeId, neighbor: NodeId) {
        if let Some(ranks) = self.0.get_mut(&destination) {
            ranks.retain(|rank| rank.neighbor != neighbor);
        }
    }

    /// The neighbours with a history for `destination`, best first.
    pub fn best(&self, destination: NodeId) -> impl Iterator<Item = NodeId> + '_ {
        self.0.get(&destination).into_iter().flatten().map(|rank| rank.neighbor)
    }

    /// Whether `neighbor` ranks no lower than the `present` next hop.
    pub fn favours(&self, destination: NodeId, neighbor: NodeId, present: Option<NodeId>) -> bool {
        let first =
            self.best(destination).find(|ranked| *ranked == neighbor || Some(*ranked) == present);
        present.is_none() || first.is_none_or(|first| first == neighbor)
    }

    pub fn saved(&self) -> Vec<SavedRank> {
        let all =
            self.0.iter().flat_map(|(node, ranks)| ranks.iter().map(move |rank| (*node, rank)));
        all.map(|(destination, rank)| SavedRank {
            destination,
            neighbor: rank.neighbor,
            rank_ns: rank.rank.0,
        })
        .collect()
    }

    pub fn expire(&mut self, now: Time) {
        self.0.retain(|_, ranks| {
            ranks.retain(|rank| now - rank.heard < LIFETIME);
            !ranks.is_empty()
        });
    }
}
