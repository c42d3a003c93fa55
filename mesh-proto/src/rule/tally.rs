//! What a query gathers on its way, and whether that fits its rule or still can.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use mesh_common::header::MAX_HOPS;
use serde::{Deserialize, Serialize};

use super::metric::{Fold, LinkFacts, Metric, Milli, NodeFacts, Source, milli};
use super::program::{Constraint, Objective, Rule};

/// One metric's samples so far. All three are zero before the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Tally {
    pub sum: Milli,
    pub min: Milli,
    pub max: Milli,
}

/// A route's metrics under one rule. They mean nothing under another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tallies {
    links: u8,
    /// It crosses a link that is drained or weak.
    shunned: bool,
    /// One for each of the rule's metrics.
    tallies: Vec<Tally>,
}

impl Tallies {
    pub fn links(&self) -> usize {
        self.links.into()
    }

    pub fn is_shunned(&self) -> bool {
        self.shunned
    }

    /// Ranks the route after all that are not shunned.
    pub fn shun(&mut self) {
        self.shunned = true;
    }
}

impl Rule {
    /// The tallies of a route that has not yet left its source.
    pub fn start(&self, source: &NodeFacts) -> Tallies {
        let mut tallies = Tallies {
            links: 0,
            shunned: false,
            tallies: vec![Tally::default(); self.metrics().count()],
        };
        self.sample(&mut tallies, None, source);
        tallies
    }

    /// Adds a link, and the node that it leads to.
    pub fn extend(&self, tallies: &mut Tallies, link: &LinkFacts, node: &NodeFacts) {
        tallies.links += 1;
        tallies.shunned |= link.shunned;
        self.sample(tallies, Some(link), node);
    }

    fn sample(&self, route: &mut Tallies, link: Option<&LinkFacts>, node: &NodeFacts) {
        for (metric, tally) in self.metrics().zip(&mut route.tallies) {
            let sample = match (metric.definition().source, link) {
                (Source::Node(read), _) => read(node),
                (Source::Link(read), Some(link)) => read(link),
                (Source::Link(_), None) => continue,
            };
            let (least, most) = metric.bounds();
            let sample = milli(sample).clamp(least, most);
            if metric.samples(route.links) == 1 {
                (tally.min, tally.max) = (sample, sample);
            }
            *tally = Tally {
                sum: tally.sum + sample,
                min: tally.min.min(sample),
                max: tally.max.max(sample),
            };
        }
    }

    /// Whether received tallies could be those of a route of `links` links. Every other method
    /// relies on that.
    pub fn is_sound(&self, route: &Tallies, links: usize) -> bool {
        let sound = |(metric, tally): (Metric, &Tally)| {
            let (samples, (least, most)) = (metric.samples(route.links), metric.bounds());
            match samples {
                0 => *tally == Tally::default(),
                _ => {
                    [least, tally.min, tally.max, most].is_sorted()
                        && (tally.min * samples..=tally.max * samples).contains(&tally.sum)
                }
            }
        };
        route.links() == links
            && links <= MAX_HOPS
            && route.tallies.len() == self.metrics().count()
            && self.metrics().zip(&route.tallies).all(sound)
    }

    /// A folded value as a numerator and a denominator, so that means compare exactly.
    pub(super) fn fraction(&self, route: &Tallies, metric: Metric, fold: Fold) -> (Milli, i64) {
        let tally = &route.tallies[self.slot(metric)];
        match fold {
            Fold::Sum => (tally.sum, 1),
            Fold::Mean => (tally.sum, metric.samples(route.links).max(1)),
            Fold::Min => (tally.min, 1),
            Fold::Max => (tally.max, 1),
        }
    }

    /// A route's value of a gathered metric.
    pub(super) fn value(&self, route: &Tallies, metric: Metric) -> Milli {
        let (total, count) = self.fraction(route, metric, metric.definition().fold);
        (total + count / 2).div_euclid(count)
    }

    pub(super) fn meets(&self, route: &Tallies, limit: &Constraint) -> bool {
        let (total, count) = self.fraction(route, limit.metric, limit.fold);
        limit.compare.holds(total, limit.value * count)
    }

    /// Whether a whole route fits, taken alone.
    pub fn fits(&self, route: &Tallies) -> bool {
        self.evaluate(|limit| self.meets(route, limit), |_, _| true)
    }

    /// Whether a route of at least one link might fit once it has gone further.
    pub fn can_fit(&self, route: &Tallies) -> bool {
        let left = MAX_HOPS as i64 - i64::from(route.links);
        let can_meet = |limit: &Constraint| {
            let (total, count) = self.fraction(route, limit.metric, limit.fold);
            let (low, (least, most)) = (limit.compare.wants_low(), limit.metric.bounds());
            let kindest = if low { least } else { most };
            let (total, count) = match limit.fold {
                Fold::Sum => (total + kindest * if low { 1 } else { left }, 1),
                Fold::Mean => (total + kindest * left, count + left),
                Fold::Min => (total.min(kindest), 1),
                Fold::Max => (total.max(kindest), 1),
            };
            limit.compare.holds(total, limit.value * count)
        };
        left > 0 && self.evaluate(can_meet, |_, _| true)
    }

    /// The objectives in the order written, and then ETT.
    pub(super) fn goals(&self) -> impl Iterator<Item = Objective> {
        let ett = Objective { metric: Metric::Ett, maximize: false };
        self.objectives().iter().copied().chain([ett])
    }

    /// A route's standing by one objective. Lower is better.
    pub(super) fn score(&self, route: &Tallies, goal: Objective) -> Milli {
        self.value(route, goal.metric) * if goal.maximize { -1 } else { 1 }
    }

    /// Orders routes, the better first.
    pub fn rank(&self, a: &Tallies, b: &Tallies) -> Ordering {
        let scores = |route| self.goals().map(move |goal| self.score(route, goal));
        a.shunned.cmp(&b.shunned).then_with(|| scores(a).cmp(scores(b)))
    }

    /// Whether `a` is better than `b`, if values within a share `margin` count as equal.
    pub fn beats(&self, a: &Tallies, b: &Tallies, margin: f64) -> bool {
        let clear = |goal: Objective| {
            let (a, b) = (self.score(a, goal), self.score(b, goal));
            let noise = (margin * a.abs().max(b.abs()) as f64) as Milli;
            ((a - b).abs() > noise.max(milli(goal.metric.definition().noise))).then_some(a < b)
        };
        match a.shunned == b.shunned {
            true => self.goals().find_map(clear).unwrap_or(false),
            false => b.shunned,
        }
    }

    /// A route's values by their JSON fields, for the metrics other than hop count and ETT. A
    /// metric that the rule limits hop by hop also has its `min_` or `max_` field.
    pub fn report(&self, route: &Tallies) -> BTreeMap<String, Option<f64>> {
        let own = self.metrics().filter(|metric| !matches!(metric, Metric::HopCount | Metric::Ett));
        let own = own.map(|metric| (metric, "", self.value(route, metric)));
        let by_hop =
            self.constraints().filter(|limit| limit.fold != limit.metric.definition().fold);
        let by_hop = by_hop.map(|&Constraint { metric, fold, .. }| {
            let prefix = if fold == Fold::Min { "min_" } else { "max_" };
            (metric, prefix, self.fraction(route, metric, fold).0)
        });
        let field = |(metric, prefix, value): (Metric, &str, Milli)| {
            (format!("{prefix}{}", metric.definition().field), metric.shown(value))
        };
        own.chain(by_hop).map(field).collect()
    }

    /// The limits that a route breaks, with its values, in words.
    pub fn breaches(&self, route: &Tallies) -> String {
        let breach = |limit: &Constraint| {
            let (total, count) = self.fraction(route, limit.metric, limit.fold);
            format!("{} is not met at {}", limit, super::metric::units(total / count))
        };
        let broken = self.constraints().filter(|limit| !self.meets(route, limit));
        broken.map(breach).collect::<Vec<_>>().join(", ")
    }
}
