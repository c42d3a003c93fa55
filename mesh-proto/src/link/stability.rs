//! The share of a neighbour's hellos that arrived over the last minutes.
//!
//! ETX forgives outages and follows a change at once. This does neither, so it tells a link that
//! has been good for long from one that is good now.

use std::time::Duration;

use crate::Time;
use crate::units::{millis, secs};

/// The age at which a hello's weight has fallen to 1/e.
const MEMORY: Duration = secs(180);
/// After this silence the neighbour starts with no record.
const RESET_AFTER: Duration = secs(180);
/// No node sends hellos and beacons faster, and none is delayed for longer.
const SHORTEST_GAP: Duration = millis(5);
const LONGEST_QUEUE: Duration = secs(2);

#[derive(Debug, Default)]
pub(super) struct Stability {
    heard: f64,
    sent: f64,
    last_heard: Option<Time>,
    last_sequence: Option<u16>,
}

impl Stability {
    pub fn hear(&mut self, now: Time, sequence: u16) {
        let silence = self.last_heard.map_or(RESET_AFTER, |last| now - last);
        if silence >= RESET_AFTER {
            *self = Self::default();
        }
        let sent = self.last_sequence.map_or(1, |last| sequence.wrapping_sub(last).max(1));
        let weight = (-silence.div_duration_f64(MEMORY)).exp();
        self.heard = self.heard * weight + 1.0;
        self.sent = self.sent * weight + f64::from(sent);
        (self.last_heard, self.last_sequence) = (Some(now), Some(sequence));
    }

    /// Whether the neighbour cannot have counted up to `sequence` since it was last heard.
    pub fn is_renumbered(&self, now: Time, sequence: u16) -> bool {
        self.last_sequence.zip(self.last_heard).is_some_and(|(last, at)| {
            SHORTEST_GAP * sequence.wrapping_sub(last).into() > now - at + LONGEST_QUEUE
        })
    }

    /// The neighbour numbers its hellos anew.
    pub fn restart(&mut self) {
        self.last_sequence = None;
    }

    pub fn ratio(&self) -> f64 {
        self.heard / self.sent.max(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(seconds: impl Iterator<Item = u16>) -> f64 {
        let mut stability = Stability::default();
        seconds.for_each(|second| stability.hear(Time(0) + secs(second.into()), second));
        stability.ratio()
    }

    #[test]
    fn an_outage_counts_for_minutes_and_a_long_silence_clears_the_record() {
        assert_eq!(after(0..600), 1.0);
        assert!((0.7..0.8).contains(&after((0..600).chain(660..720))));
        assert!(after((0..600).chain(660..1500)) > 0.99);
        assert_eq!(after((0..600).step_by(2).chain(800..810)), 1.0);
    }
}
