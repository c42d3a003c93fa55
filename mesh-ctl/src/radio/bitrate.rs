//! Decides whether a driver's bitrate is a measurement.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use mesh_proto::Bitrate;

/// From the slowest rate of 802.11ah to the fastest of 802.11be.
pub const PLAUSIBLE_BITRATES: RangeInclusive<Bitrate> = Bitrate(100)..=Bitrate::mbit(50_000);
/// The bitrate is the median of this many readings, which hides the rate control's probing.
const READINGS: usize = 5;
/// The lowest rates of 802.11b and of OFDM, which a driver gives when it knows no other.
const PLACEHOLDERS: [Bitrate; 2] = [Bitrate::mbit(1), Bitrate::mbit(6)];
/// A signal that falls below the first explains a lowest rate, until it rises above the second.
const POOR_DBM: (f64, f64) = (-80.0, -74.0);

#[derive(Default)]
pub struct BitrateFilter {
    /// Newest first.
    latest: VecDeque<Bitrate>,
    has_moved: bool,
    poor_signal: bool,
}

impl BitrateFilter {
    /// The usual bitrate, unless it is impossible or frozen at a placeholder.
    pub fn update(&mut self, reported: Option<Bitrate>, dbm: Option<f64>) -> Option<Bitrate> {
        let poor_below = if self.poor_signal { POOR_DBM.1 } else { POOR_DBM.0 };
        self.poor_signal = dbm.map_or(self.poor_signal, |dbm| dbm < poor_below);
        let rate = reported.filter(|rate| PLAUSIBLE_BITRATES.contains(rate))?;
        self.has_moved |= !PLACEHOLDERS.contains(&rate);
        self.latest.push_front(rate);
        self.latest.truncate(READINGS);
        let mut sorted = Vec::from(self.latest.clone());
        sorted.sort();
        (self.has_moved || self.poor_signal).then(|| sorted[sorted.len() / 2])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is left of reports given as (Mbit/s, dBm).
    fn filtered<const N: usize>(reports: [(u32, i8); N]) -> [Option<u32>; N] {
        let mut filter = BitrateFilter::default();
        reports.map(|(mbit, dbm)| {
            filter.update(Some(Bitrate::mbit(mbit)), Some(dbm.into())).map(|rate| rate.0 / 1000)
        })
    }

    #[test]
    fn a_lowest_rate_that_never_moved_is_unknown_under_a_good_signal() {
        assert_eq!(filtered([(6, -55); 50]), [None; 50]);
        assert_eq!(filtered([(1, -70), (6, -70)]), [None; 2]);
    }

    #[test]
    fn a_lowest_rate_is_believed_from_a_driver_that_has_given_another() {
        assert_eq!(filtered([(54, -55), (6, -55), (6, -55)]), [54, 54, 6].map(Some));
    }

    #[test]
    fn a_poor_signal_explains_a_lowest_rate_and_its_noise_changes_nothing() {
        let rates = filtered([(6, -79), (6, -81), (6, -76), (6, -70), (6, -78)]);
        assert_eq!(rates, [None, Some(6), Some(6), None, None]);
    }

    #[test]
    fn any_other_steady_rate_is_believed() {
        assert_eq!(filtered([(867, -40); 3]), [Some(867); 3]);
    }
}
