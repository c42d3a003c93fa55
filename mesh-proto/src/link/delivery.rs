//! The share of a neighbour's hellos and beacons that arrive.
//!
//! Routes a few percent apart can be told apart only with hundreds of samples. So the estimate
//! spans all samples since the link last changed, and a test on the latest ones finds that change.

use std::collections::VecDeque;

/// The most samples in an estimate.
const WINDOW: usize = 1000;
/// The numbers of latest samples that are tested: few for a collapse, more for a mild change.
const RECENT: [usize; 3] = [20, 64, 192];
/// The log-likelihood ratio that makes a change real. Chance reaches it once in 100,000 tests.
const CHANGE: f64 = 10.0;
/// The fewest samples that make an estimate.
const ENOUGH: usize = 4;
/// The relative standard error that an estimate should come down to.
const PRECISION: f64 = 0.015;
/// A link that delivers less is used only where there is no other, so its exact cost is moot.
const POOR: f64 = 0.3;
/// A longer gap counts as this many misses: it is an outage, which the hold-down deals with.
const MAX_GAP: u16 = 32;

#[derive(Debug, Default)]
pub(super) struct Delivery {
    last_sequence: Option<u16>,
    /// For each sample, newest first, how many had arrived before it. The counts wrap.
    history: VecDeque<u16>,
    arrived: u16,
}

impl Delivery {
    /// Counts an arrival. With `excused`, those missed before it are not held against the link.
    pub fn hear(&mut self, sequence: u16, excused: bool) {
        let last = self.last_sequence.replace(sequence).filter(|_| !excused);
        let missed = last.map_or(0, |last| sequence.wrapping_sub(last).wrapping_sub(1));
        (0..=missed.min(MAX_GAP)).for_each(|_| self.history.push_front(self.arrived));
        self.arrived = self.arrived.wrapping_add(1);
        let change = RECENT.into_iter().find(|count| self.changed_within(*count));
        self.history.truncate(change.unwrap_or(WINDOW));
    }

    /// The neighbour numbers its hellos anew.
    pub fn restart(&mut self) {
        self.last_sequence = None;
    }

    pub fn ratio(&self) -> Option<f64> {
        (self.history.len() >= ENOUGH).then(|| self.share_of_latest(self.history.len()))
    }

    /// Whether more samples would make the estimate usefully better.
    pub fn is_unsure(&self) -> bool {
        let samples = self.history.len();
        let variance = |ratio: f64| (1.0 - ratio) / ratio / samples as f64;
        let rough = |ratio| ratio >= POOR && variance(ratio) > PRECISION.powi(2);
        samples < WINDOW && self.ratio().is_some_and(rough)
    }

    fn share_of_latest(&self, count: usize) -> f64 {
        f64::from(self.arrived.wrapping_sub(self.history[count - 1])) / count as f64
    }

    fn changed_within(&self, count: usize) -> bool {
        if self.history.len() <= count {
            return false;
        }
        // Even a perfect link may lose one of them, so a short burst does not erase its record.
        let one = 1.0 / count as f64;
        let usual = self.share_of_latest(self.history.len()).clamp(one, 1.0 - one);
        let recent = self.share_of_latest(count);
        let term =
            |seen: f64, usual: f64| if seen > 0.0 { seen * (seen / usual).ln() } else { 0.0 };
        count as f64 * (term(recent, usual) + term(1.0 - recent, 1.0 - usual)) > CHANGE
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_pcg::Pcg64;

    use super::*;

    fn after(sequences: impl Iterator<Item = u16>) -> Delivery {
        let mut delivery = Delivery::default();
        sequences.for_each(|sequence| delivery.hear(sequence, false));
        delivery
    }

    #[test]
    fn one_hello_is_no_measurement() {
        assert_eq!(after(0..1).ratio(), None);
    }

    #[test]
    fn gaps_count_as_loss_across_the_wrap() {
        let ratio = after((0..60).map(|n| 65_500u16.wrapping_add(n * 4))).ratio().unwrap();
        assert!((0.24..0.27).contains(&ratio), "{ratio}");
    }

    #[test]
    fn a_long_good_history_does_not_hide_a_collapse() {
        let ratio = after((0..1000).chain((1000..1030).step_by(3))).ratio().unwrap();
        assert!(ratio < 0.6, "{ratio}");
    }

    #[test]
    fn steady_loss_is_measured_closely_and_never_taken_for_a_change() {
        let mut random = Pcg64::seed_from_u64(1);
        let delivery = after((0..1000).filter(|_| random.random_bool(0.7)));
        assert!(delivery.history.len() > 990);
        assert!((delivery.ratio().unwrap() - 0.7).abs() < 0.03);
    }

    #[test]
    fn a_mild_change_shows_long_before_the_window_has_turned_over() {
        let ratio = after((0..1200).filter(|n| *n < 1000 || n % 8 != 0)).ratio().unwrap();
        assert!(ratio < 0.9, "{ratio}");
    }

    #[test]
    fn only_a_young_lossy_link_asks_for_beacons() {
        let lossy = |count: u16| after((0..count).filter(|n| n % 4 != 0)).is_unsure();
        assert_eq!([after(0..50).is_unsure(), lossy(50), lossy(2000)], [false, true, false]);
    }

    #[test]
    fn an_excused_gap_costs_nothing() {
        let mut delivery = after(0..10);
        delivery.hear(40, true);
        assert_eq!(delivery.ratio(), Some(1.0));
    }
}
