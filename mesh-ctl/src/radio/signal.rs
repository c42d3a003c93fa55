//! Decides whether a driver's signal level is a measurement.

use std::time::Duration;

use mesh_common::Dbm;
use mesh_common::radiotap::is_plausible_signal;
use mesh_proto::Time;

/// A real signal wanders by a decibel or so. One that holds still for this long is frozen.
const FROZEN_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct SignalFilter {
    last: Option<Dbm>,
    changed: Option<Time>,
}

impl SignalFilter {
    /// The signal of newly received frames, unless it is impossible or frozen.
    ///
    /// A frozen signal looks like a perfectly steady one, so it is doubted only where it could do
    /// harm: below `threshold`, a signal must have been seen to move.
    pub fn update(&mut self, now: Time, dbm: f64, threshold: Dbm) -> Option<Dbm> {
        let signal = is_plausible_signal(dbm as i8).then(|| Dbm::new(dbm))?;
        if self.last.replace(signal).is_some_and(|last| last != signal) {
            self.changed = Some(now);
        }
        let moves = self.changed.is_some_and(|changed| now - changed < FROZEN_AFTER);
        (moves || signal >= threshold).then_some(signal)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is left of signals given as (second, dBm), with a threshold of −82 dBm.
    fn filtered<const N: usize>(signals: [(i64, f64); N]) -> [Option<f64>; N] {
        let mut filter = SignalFilter::default();
        signals.map(|(s, dbm)| filter.update(Time(s * 1_000_000), dbm, Dbm::new(-82.0))?.get())
    }

    #[test]
    fn zero_positive_and_absurd_signals_are_unknown() {
        let signals = [(0, 0.0), (1, 70.0), (2, -128.0), (3, f64::NAN), (4, -60.0)];
        assert_eq!(filtered(signals), [None, None, None, None, Some(-60.0)]);
    }

    #[test]
    fn a_fade_passes_at_once() {
        assert_eq!(filtered([(0, -60.0), (1, -90.0), (2, -90.0)]), [-60.0, -90.0, -90.0].map(Some));
    }

    #[test]
    fn a_weak_signal_that_never_moved_is_unknown_even_between_bad_readings() {
        let signals = [(0, -95.0), (1, 0.0), (2, -95.0), (3, -94.0)];
        assert_eq!(filtered(signals), [None, None, None, Some(-94.0)]);
    }

    #[test]
    fn a_weak_signal_that_stops_moving_becomes_unknown() {
        let signals = [(0, -89.0), (1, -90.0), (60, -90.0), (61, -90.0)];
        assert_eq!(filtered(signals), [None, Some(-90.0), Some(-90.0), None]);
    }

    #[test]
    fn a_steady_strong_signal_is_kept() {
        assert_eq!(filtered([(0, -30.0), (600, -30.0)]), [Some(-30.0); 2]);
    }
}
