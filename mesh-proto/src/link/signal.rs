//! The link's part of preemptive maintenance: telling a link that is fading from one that had a bad moment.

use std::collections::VecDeque;
use std::time::Duration;

use mesh_common::Dbm;

use super::READING_LIFETIME;
use crate::Time;
use crate::settings::Preemptive;

/// n, the weak readings in a row that confirm a fade.
const CONFIRMATIONS: usize = 3;
/// How far above the threshold a link must climb before it is no longer weak, in dB.
const RECOVERY_DB: f64 = 3.0;
/// The most that a restless signal widens the automatic margin, in dB.
const MAX_WIDENING_DB: f64 = 5.0;
/// A larger bend in the signal counts as this, so that one deep fade does not look like noise.
const MAX_BEND_DB: f64 = 8.0;
/// The readings over which the noise and the trend are averaged.
const SMOOTHING: u32 = 8;
/// The margin allows for this much of a steady fall.
const FORESIGHT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug)]
struct Reading {
    at: Time,
    dbm: f64,
    /// Where the signal will be by the time a source could have left the link.
    projected: Dbm,
}

/// One link's recent signal.
#[derive(Debug, Default)]
pub(super) struct Signal {
    /// Newest last.
    readings: VecDeque<Reading>,
    /// An echo was lost since the latest reading, which confirms that reading by itself.
    missed_pong: bool,
    /// The threshold under which the link was found weak, while it has not recovered.
    weak_under: Option<Dbm>,
    /// The mean distance of a reading from where the two before it pointed, in dB.
    noise: f64,
    /// The mean fall from one reading to the next in dB, and the mean time between them.
    trend: (f64, f64),
    samples: u32,
}

impl Signal {
    /// Takes a reading. `recovery` is T_recover, the time that a search takes.
    pub fn read(&mut self, now: Time, signal: Dbm, recovery: Duration, settings: &Preemptive) {
        let Some(dbm) = signal.get() else { return };
        self.expire(now);
        if self.readings.len() == CONFIRMATIONS {
            self.readings.pop_front();
        }
        let widening = self.widening(now, dbm);
        let level = dbm - self.expected_fall(now, dbm, recovery);
        // Far above the threshold no margin matters, and rules should see the true signal.
        let near = Dbm::new(level - widening - RECOVERY_DB) < settings.threshold();
        let projected =
            Dbm::new(level - if near && settings.is_automatic() { widening } else { 0.0 });
        self.readings.push_back(Reading { at: now, dbm, projected });
        self.missed_pong = false;
        let recovered =
            self.weak_under.and_then(Dbm::get).map(|under| Dbm::new(under + RECOVERY_DB));
        if recovered.is_some_and(|level| self.readings.iter().all(|r| r.projected >= level)) {
            self.weak_under = None;
        }
    }

    /// Takes a reading into the noise and the trend, and returns the margin that they call for.
    fn widening(&mut self, now: Time, dbm: f64) -> f64 {
        let (Some(first), Some(second)) = (self.readings.front(), self.readings.get(1)) else {
            return 0.0;
        };
        self.samples = (self.samples + 1).min(SMOOTHING);
        let blend = |mean: f64, sample: f64| mean + (sample - mean) / f64::from(self.samples);
        let fall = second.dbm - dbm;
        self.noise = blend(self.noise, (fall - (first.dbm - second.dbm)).abs().min(MAX_BEND_DB));
        self.trend =
            (blend(self.trend.0, fall), blend(self.trend.1, (now - second.at).as_secs_f64()));
        let foreseen = self.trend.0.max(0.0) * FORESIGHT.as_secs_f64() / self.trend.1.max(0.02);
        (self.noise + foreseen).min(MAX_WIDENING_DB)
    }

    /// The fall to expect while a fade is confirmed and a new route found. Lowering the signal by
    /// it is the same as widening the margin. The gentler of two steps sets the slope, so one deep
    /// fade has none.
    fn expected_fall(&self, now: Time, dbm: f64, recovery: Duration) -> f64 {
        let (Some(first), Some(second)) = (self.readings.front(), self.readings.get(1)) else {
            return 0.0;
        };
        let step = (first.dbm - second.dbm).min(second.dbm - dbm).max(0.0);
        // The floor keeps readings that arrive in a burst from looking like a steep fall.
        let interval = ((now - first.at).as_secs_f64() / 2.0).max(0.02);
        step * ((CONFIRMATIONS - 1) as f64 + recovery.as_secs_f64() / interval)
    }

    pub fn expire(&mut self, now: Time) {
        if self.readings.back().is_some_and(|last| now - last.at > READING_LIFETIME) {
            *self = Self::default();
        }
    }

    pub fn pong_missed(&mut self) {
        self.missed_pong = true;
    }

    /// The latest reading, in dBm.
    pub fn latest(&self) -> Option<f64> {
        self.readings.back().map(|reading| reading.dbm)
    }

    /// The level against which the forwarding plane checks each frame's threshold.
    pub fn projected(&self) -> Dbm {
        self.readings.back().map_or(Dbm::UNKNOWN, |reading| reading.projected)
    }

    /// The level that routing may act on.
    pub fn confirmed(&self) -> Dbm {
        let level = match self.readings.iter().map(|reading| reading.projected).max() {
            _ if self.missed_pong => self.projected(),
            Some(best) if self.readings.len() == CONFIRMATIONS => best,
            _ => Dbm::UNKNOWN,
        };
        self.weak_under.map_or(level, |threshold| level.min(Dbm(threshold.0 - 1)))
    }

    /// Whether the link is confirmed to be below `threshold`. If so it stays weak until it recovers.
    pub fn confirm(&mut self, threshold: Dbm) -> bool {
        let weak = self.confirmed() < threshold;
        if weak && self.weak_under.is_none() {
            self.weak_under = Some(threshold);
        }
        weak
    }

    pub fn is_weak(&self) -> bool {
        self.weak_under.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const THRESHOLD: Dbm = Dbm(92); // −82 dBm
    const FIXED: Preemptive = Preemptive { enabled: true, sensitivity_dbm: -88.0, margin_db: 6.0 };

    /// Whether the link is weak after each of `readings`, taken a second apart.
    fn verdicts<const N: usize>(readings: [i32; N]) -> [bool; N] {
        let (mut signal, mut now) = (Signal::default(), Time(0));
        readings.map(|dbm| {
            now = now + Duration::from_secs(1);
            signal.read(now, Dbm::new(dbm.into()), Duration::from_millis(100), &FIXED);
            signal.confirm(THRESHOLD)
        })
    }

    #[test]
    fn one_deep_fade_is_not_confirmed() {
        assert_eq!(verdicts([-60, -61, -95, -95, -60, -60]), [false; 6]);
    }

    #[test]
    fn a_steady_fall_is_confirmed_by_its_first_weak_reading() {
        let weak = verdicts([-60, -65, -70, -75, -80, -85]);
        assert_eq!(weak, [false, false, false, false, false, true]);
    }

    #[test]
    fn a_weak_link_must_climb_well_clear_of_the_threshold() {
        let weak = verdicts([-84, -84, -84, -81, -81, -81, -78, -78, -78]);
        assert_eq!(weak, [false, false, true, true, true, true, true, true, false]);
    }

    #[test]
    fn a_missed_pong_confirms_a_single_weak_reading() {
        let mut signal = Signal::default();
        signal.read(Time(0), Dbm::new(-90.0), Duration::ZERO, &FIXED);
        assert!(!signal.confirm(THRESHOLD));
        signal.pong_missed();
        assert!(signal.confirm(THRESHOLD));
    }
}
