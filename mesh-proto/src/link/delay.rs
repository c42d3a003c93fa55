//! A link's round trip with empty queues, and what that adds to its cost.

use std::time::Duration;

use crate::Time;
use crate::units::{millis, secs};

/// The round trips between which the penalty grows, as in RFC 9616. It grows with the square, so
/// that a radio's few milliseconds and their noise count for next to nothing.
const RAMP: (Duration, Duration) = (millis(10), millis(120));
/// The whole penalty, in multiples of the link's own ETT.
const MOST: f64 = 6.0;
/// A round trip counts as changed when it differs by this factor and this much.
const STEP: (f64, Duration) = (1.2, millis(1));
/// The samples that it takes to believe a long round trip, and the time to believe a rise.
const PROOF: (u32, Duration) = (3, secs(6));
/// A link that these bits per second fill is so slow that its queue soon overflows.
const LIGHT_LOAD: f64 = 1e6;
/// The time between samples of an idle link: at first, in a rise, and while it is penalised.
const GAPS: [Duration; 3] = [millis(200), secs(2), secs(10)];

#[derive(Debug, Default)]
pub(super) struct Delay {
    least: Option<Duration>,
    samples: u32,
    /// The round trip that the penalty is for.
    counted: Duration,
    /// The most bits per second that it has carried with no queue.
    easy_load: f64,
    rise: Option<Rise>,
}

/// Samples in a row that all lie well above the least.
#[derive(Debug)]
struct Rise {
    since: Time,
    least: Duration,
    samples: u32,
}

fn exceeds(high: Duration, low: Duration) -> bool {
    high > low.mul_f64(STEP.0) + STEP.1
}

impl Delay {
    /// `load` is the bits per second that the link carries, or `None` while it loses packets.
    ///
    /// A longer round trip may be a queue. It is not, if the load is light, or if it is steady under
    /// a load that the link has carried with no queue.
    pub fn sample(&mut self, now: Time, round_trip: Duration, load: Option<f64>) {
        let mut least = self.least.map_or(round_trip, |least| least.min(round_trip));
        self.samples = self.samples.saturating_add(1);
        let steady = self.rise.as_ref().is_none_or(|rise| !exceeds(round_trip, rise.least));
        let harmless = |load: f64| load < LIGHT_LOAD || steady && load < self.easy_load * STEP.0;
        if !exceeds(round_trip, least) {
            (self.rise, self.easy_load) = (None, self.easy_load.max(load.unwrap_or(0.0)));
        } else if load.is_some_and(harmless) {
            let rise = self.rise.get_or_insert(Rise { since: now, least: round_trip, samples: 0 });
            (rise.least, rise.samples) = (rise.least.min(round_trip), rise.samples + 1);
            if rise.samples >= PROOF.0 && now - rise.since >= PROOF.1 {
                (least, self.rise) = (rise.least, None);
            }
        } else {
            self.rise = None;
        }
        self.least = Some(least);
        if self.samples >= PROOF.0 && (exceeds(least, self.counted) || exceeds(self.counted, least))
        {
            self.counted = least;
        }
    }

    pub fn least(&self) -> Option<Duration> {
        self.least
    }

    /// What the link's ETT is multiplied by.
    pub fn factor(&self) -> f64 {
        let along = self.counted.saturating_sub(RAMP.0).div_duration_f64(RAMP.1 - RAMP.0);
        1.0 + MOST * along.min(1.0).powi(2)
    }

    /// The longest time between samples. A quick link needs none while it is idle: if it has become
    /// slow, that shows once it is used.
    pub fn sample_gap(&self) -> Option<Duration> {
        let slow = self.least.is_none_or(|least| least > RAMP.0);
        match &self.rise {
            _ if slow && self.samples < PROOF.0 => Some(GAPS[0]),
            Some(rise) if rise.least > RAMP.0 => Some(GAPS[1]),
            _ => slow.then_some(GAPS[2]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The factor after runs of samples a second apart, given as (count, ms, loaded).
    fn factor(runs: &[(usize, u64, bool)]) -> f64 {
        let (mut delay, mut now) = (Delay::default(), Time(0));
        for &(count, ms, loaded) in runs {
            for _ in 0..count {
                now = now + secs(1);
                delay.sample(now, millis(ms), Some(if loaded { 5e6 } else { 0.0 }));
            }
        }
        (delay.factor() * 10.0).round() / 10.0
    }

    #[test]
    fn the_penalty_is_nothing_for_a_radio_and_bounded_for_a_satellite() {
        assert_eq!([4, 20, 80, 600].map(|ms| factor(&[(3, ms, false)])), [1.0, 1.0, 3.4, 7.0]);
    }

    #[test]
    fn one_late_sample_or_a_full_queue_changes_nothing() {
        assert_eq!(factor(&[(1, 80, false), (3, 2, false), (3, 80, false)]), 1.0);
        assert_eq!(factor(&[(3, 2, false), (600, 80, true)]), 1.0);
    }

    #[test]
    fn a_lasting_rise_counts_and_a_fall_counts_at_once() {
        assert_eq!(factor(&[(3, 2, false), (7, 80, false)]), 3.4);
        assert_eq!(factor(&[(3, 2, true), (7, 80, true)]), 3.4, "the load is the same");
        assert_eq!(factor(&[(3, 80, false), (1, 2, true)]), 1.0);
    }
}
