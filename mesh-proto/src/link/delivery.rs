//! The share of a neighbour's hellos that arrive.

/// How many hellos the estimate spans once it has settled. A short window would be too noisy to
/// tell routes a few percent apart.
const WINDOW: f64 = 200.0;
/// The latest hellos, against which the estimate is checked for a real change.
const RECENT: u32 = 20;
/// How many standard deviations make a change real.
const CHANGE: f64 = 3.5;
/// The fewest hellos that make an estimate.
const ENOUGH: f64 = 4.0;
/// A longer gap counts as this many misses: it is an outage, which the hold-down deals with.
const MAX_GAP: u16 = 32;

#[derive(Debug, Default)]
pub(crate) struct Delivery {
    last_sequence: Option<u16>,
    ratio: f64,
    samples: f64,
    /// One bit per hello, newest lowest.
    recent: u32,
}

impl Delivery {
    /// Counts a hello. With `excused`, those missed before it are not held against the link.
    pub fn hear(&mut self, sequence: u16, excused: bool) {
        let last = self.last_sequence.replace(sequence).filter(|_| !excused);
        let missed = last.map_or(0, |last| sequence.wrapping_sub(last).wrapping_sub(1));
        (0..missed.min(MAX_GAP)).for_each(|_| self.sample(false));
        self.sample(true);
        self.follow_change();
    }

    /// The neighbour numbers its hellos anew.
    pub fn restart(&mut self) {
        self.last_sequence = None;
    }

    pub fn ratio(&self) -> Option<f64> {
        (self.samples >= ENOUGH).then_some(self.ratio)
    }

    fn sample(&mut self, arrived: bool) {
        self.samples = (self.samples + 1.0).min(WINDOW);
        self.ratio += (f64::from(u8::from(arrived)) - self.ratio) / self.samples;
        self.recent = (self.recent << 1 | u32::from(arrived)) & ((1 << RECENT) - 1);
    }

    fn follow_change(&mut self) {
        let count = f64::from(RECENT);
        let recent = f64::from(self.recent.count_ones()) / count;
        let variance = (self.ratio * (1.0 - self.ratio)).max(0.05) / count;
        if self.samples > count && (recent - self.ratio).abs() > CHANGE * variance.sqrt() {
            (self.ratio, self.samples) = (recent, count);
        }
    }
}

#[cfg(test)]
mod tests {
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
    fn an_excused_gap_costs_nothing() {
        let mut delivery = after(0..10);
        delivery.hear(40, true);
        assert_eq!(delivery.ratio(), Some(1.0));
    }
}
