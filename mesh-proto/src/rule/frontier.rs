//! Which copies of a query a relay forwards.
//!
//! The cheapest copy is often not the one that a rule wants, so a relay forwards each copy that no
//! earlier one dominates. There can be exponentially many of those, so it has an allowance for each
//! query, and keeps part of it for the copies that come late.

use super::metric::{Fold, Milli};
use super::program::Rule;
use super::tally::Tallies;
use crate::NodeId;

/// The most copies of one query that a node forwards.
pub const MAX_COPIES: u8 = 24;

/// The lengths of route that share an allowance, under a rule that a detour can help.
const LENGTHS: usize = 8;

/// A forwarded copy, reduced to what later ones are compared with.
#[derive(Clone, Debug, PartialEq)]
struct Forwarded {
    /// Lower is better in each, whatever the rest of the route adds.
    costs: Vec<Milli>,
    /// By the objectives as they stand. Lower is better, the first deciding.
    scores: Vec<Milli>,
    /// A bit for each node passed, by a hash. A collision can cost a route, never break a rule.
    passed: u128,
    first_hop: Option<NodeId>,
    links: usize,
}

impl Forwarded {
    fn dominates(&self, other: &Self) -> bool {
        self.scores <= other.scores && self.costs.iter().zip(&other.costs).all(|(a, b)| a <= b)
    }

    /// Whether it can go on wherever `other` can without a loop.
    fn is_as_free_as(&self, other: &Self) -> bool {
        self.passed & !other.passed == 0
    }
}

/// The copies of one query that a node has forwarded.
#[derive(Clone, Debug, Default)]
pub struct Frontier {
    copies: Vec<Forwarded>,
}

impl Frontier {
    /// Whether to forward a copy that came through `path`, which starts at the source and has at
    /// least one link. At most `allowance` copies are admitted in all.
    pub fn admit(&mut self, rule: &Rule, route: &Tallies, path: &[NodeId], allowance: u8) -> bool {
        // Detours that mend a limit multiply a flood, so only the largest allowance looks for them.
        let thorough = allowance >= MAX_COPIES;
        let (used, allowance) = (self.copies.len(), usize::from(allowance.min(MAX_COPIES)));
        if used >= allowance || !rule.can_fit(route) {
            return false;
        }
        let bit = |node: &NodeId| 1 << (node.tag().0.wrapping_mul(0x9E37_79B9) >> 25);
        let copy = Forwarded {
            costs: costs(rule, route, thorough),
            scores: rule.goals().map(|goal| rule.score(route, goal)).collect(),
            passed: path.iter().map(bit).fold(0, |set, bit: u128| set | bit),
            links: route.links(),
            first_hop: path.get(1).copied(),
        };
        let admitted = match gains_by_detour(rule, thorough) {
            _ if self.copies.contains(&copy) => false,
            true => self.suits_a_detour(&copy, rule.wanted(), allowance),
            false => self.suits(&copy, rule.wanted(), allowance),
        };
        self.copies.extend(admitted.then_some(copy));
        admitted
    }

    pub fn admitted(&self) -> usize {
        self.copies.len()
    }

    fn better_than(&self, copy: &Forwarded) -> impl Iterator<Item = &Forwarded> {
        self.copies.iter().filter(|earlier| earlier.dominates(copy))
    }

    /// The last third of the allowance is kept for records. If several routes are `wanted`, the
    /// runners-up pass too, and so does the best by each way out of the source.
    fn suits(&self, copy: &Forwarded, wanted: usize, allowance: usize) -> bool {
        let new_start = || self.better_than(copy).all(|better| better.first_hop != copy.first_hop);
        match self.copies.len() < allowance * 2 / 3 {
            true => self.better_than(copy).count() < wanted || wanted > 1 && new_start(),
            false => self.sets_a_record(copy),
        }
    }

    /// Long copies come last, so each length has its share of the allowance. A better copy does
    /// not displace one that can go on where it cannot.
    fn suits_a_detour(&self, copy: &Forwarded, wanted: usize, allowance: usize) -> bool {
        let as_long = self.copies.iter().filter(|earlier| earlier.links == copy.links).count();
        let share = allowance.div_ceil(LENGTHS);
        if as_long + 1 < share {
            self.better_than(copy).filter(|better| better.is_as_free_as(copy)).count() < wanted
        } else if as_long < share {
            self.better_than(copy).count() < wanted
        } else {
            as_long == share && self.sets_a_record(copy)
        }
    }

    /// Whether a copy is the best so far in some respect.
    fn sets_a_record(&self, copy: &Forwarded) -> bool {
        let lowest = |i: usize| self.copies.iter().all(|earlier| copy.costs[i] < earlier.costs[i]);
        (0..copy.costs.len()).any(lowest)
            || self.copies.iter().all(|earlier| copy.scores < earlier.scores)
    }
}

fn costs(rule: &Rule, route: &Tallies, thorough: bool) -> Vec<Milli> {
    let limits = rule.constraints().map(|limit| {
        let (total, count) = rule.fraction(route, limit.metric, limit.fold);
        // As a total, each further hop within the limit adds to the room for hops beyond it.
        let excess = (total - limit.value * count) / if thorough { 1 } else { count.max(1) };
        match (limit.fold, limit.compare.wants_low()) {
            (Fold::Min | Fold::Max, _) => Milli::from(!rule.meets(route, limit)),
            (Fold::Sum | Fold::Mean, true) => excess,
            // A sum that has passed its lower limit stays past it.
            (Fold::Sum, false) => (-excess).max(-1),
            (Fold::Mean, false) => -excess,
        }
    });
    let mut costs: Vec<_> = limits.chain([route.is_shunned().into()]).collect();
    // What follows can close a lead in a mean or a minimum, and then ETT and length decide.
    if rule.objectives().iter().any(|goal| goal.metric.definition().fold != Fold::Sum) {
        costs.extend(rule.goals().map(|goal| rule.score(route, goal)));
    }
    costs
}

/// Whether a route can do better under the rule by being longer. If not, a dominant copy that
/// would run into itself has a shortcut that is better still.
fn gains_by_detour(rule: &Rule, thorough: bool) -> bool {
    let gains = |fold, low: bool| match fold {
        Fold::Sum | Fold::Max => !low,
        Fold::Min => low,
        Fold::Mean => true,
    };
    thorough && rule.constraints().any(|limit| gains(limit.fold, limit.compare.wants_low()))
        || rule.objectives().iter().any(|goal| gains(goal.metric.definition().fold, !goal.maximize))
}
