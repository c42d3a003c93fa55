//! The choice among whole routes.

use super::program::Rule;
use super::tally::Tallies;
use crate::NodeId;

/// A whole route, as selection sees it.
pub trait Candidate {
    /// From the source to the destination.
    fn nodes(&self) -> &[NodeId];
    fn tallies(&self) -> &Tallies;
}

impl Rule {
    /// The routes to return, best first. Of those that differ only by parallel links, one is kept.
    pub fn select<'a, C: Candidate>(&self, routes: &'a [C]) -> Vec<&'a C> {
        let mut ranked: Vec<_> = routes.iter().filter(|route| self.fits(route.tallies())).collect();
        ranked.sort_by(|a, b| self.rank(a.tallies(), b.tallies()));
        // The best route can overlap all others while two lesser ones suit each other, so each
        // gets its turn to lead until a set is full.
        let mut best = Vec::new();
        for lead in 0..ranked.len() {
            if best.len() >= self.wanted().min(ranked.len() - lead) {
                break;
            }
            let mut set: Vec<&C> = Vec::new();
            for route in &ranked[lead..] {
                if set.len() < self.wanted() && set.iter().all(|other| self.suit(*route, *other)) {
                    set.push(route);
                }
            }
            if set.len() > best.len() {
                best = set;
            }
        }
        best
    }

    /// Whether each of two routes fits, given their overlap: the share of the shorter one's links
    /// that the other has too. Links between the same two nodes count as one.
    fn suit<C: Candidate>(&self, a: &C, b: &C) -> bool {
        let in_b = |link: &&[NodeId]| {
            b.nodes().windows(2).any(|other| other == *link || other == [link[1], link[0]])
        };
        let shared = a.nodes().windows(2).filter(in_b).count() as i64;
        let links = a.nodes().len().min(b.nodes().len()) as i64 - 1;
        let fits = |route: &C| {
            self.evaluate(
                |limit| self.meets(route.tallies(), limit),
                |compare, percent| compare.holds(shared * 100_000, percent * links),
            )
        };
        a.nodes() != b.nodes() && fits(a) && fits(b)
    }
}
