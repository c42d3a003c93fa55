//! Turns a driver's channel survey into the share of time that the channel was busy.

use mesh_proto::Time;

/// How far the time that a survey covers may be from the time between two surveys, as a share.
const TOLERANCE: f64 = 0.5;

/// A survey of the channel in use, as the driver gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Survey {
    pub active_ms: u64,
    pub busy_ms: u64,
}

/// Some drivers count from when the radio started, and some from the last survey. The clock tells
/// which: the right reading of `active_ms` is the one that matches the time that has passed.
#[derive(Default)]
pub struct BusyMeter {
    last: Option<(Time, Survey)>,
}

impl BusyMeter {
    /// The busy share since the survey before, from 0 to 1, if the driver's figures make sense.
    pub fn update(&mut self, now: Time, survey: Option<Survey>) -> Option<f64> {
        let last = std::mem::replace(&mut self.last, survey.map(|survey| (now, survey)));
        let ((then, before), survey) = last.zip(survey).filter(|((_, a), b)| a != b)?;
        let elapsed_ms = (now - then).as_secs_f64() * 1000.0;
        let error = |span: &Survey| (span.active_ms as f64 / elapsed_ms - 1.0).abs();
        let span = [survey.since(before), Some(survey)]
            .into_iter()
            .flatten()
            .min_by(|a, b| error(a).total_cmp(&error(b)))?;
        (error(&span) <= TOLERANCE && span.busy_ms <= span.active_ms)
            .then(|| span.busy_ms as f64 / span.active_ms as f64)
    }
}

impl Survey {
    fn since(self, before: Self) -> Option<Self> {
        Some(Self {
            active_ms: self.active_ms.checked_sub(before.active_ms)?,
            busy_ms: self.busy_ms.checked_sub(before.busy_ms)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The shares after surveys given as (time, active, busy), in ms.
    fn shares(surveys: &[(i64, u64, u64)]) -> Vec<Option<f64>> {
        let mut meter = BusyMeter::default();
        let update = |&(ms, active_ms, busy_ms): &(i64, u64, u64)| {
            meter.update(Time(ms * 1000), Some(Survey { active_ms, busy_ms }))
        };
        surveys.iter().map(update).collect()
    }

    #[test]
    fn cumulative_times_give_the_share_of_the_last_interval() {
        let surveys = [(0, 90_000, 1000), (1000, 91_000, 1800), (2000, 92_000, 1900)];
        assert_eq!(shares(&surveys), [None, Some(0.8), Some(0.1)]);
    }

    #[test]
    fn per_interval_times_are_taken_as_they_are_even_when_they_rise() {
        let surveys = [(0, 200, 20), (1000, 1000, 800), (3000, 2000, 1000), (4000, 1000, 100)];
        assert_eq!(shares(&surveys), [None, Some(0.8), Some(0.5), Some(0.1)]);
    }

    #[test]
    fn a_reset_costs_one_reading() {
        let surveys = [(0, 90_000, 1000), (1000, 100, 100), (2000, 1100, 400)];
        assert_eq!(shares(&surveys), [None, None, Some(0.3)]);
    }

    #[test]
    fn frozen_empty_and_impossible_surveys_are_unknown() {
        assert_eq!(shares(&[(0, 1000, 900), (1000, 1000, 900)]), [None, None]);
        assert_eq!(shares(&[(0, 0, 0), (1000, 0, 1)]), [None, None]);
        assert_eq!(shares(&[(0, 5000, 0), (1000, 6000, 3000)]), [None, None]);
    }

    proptest! {
        #[test]
        fn any_surveys_give_a_share_from_0_to_1(
            surveys in prop::collection::vec((0..3000i64, 0..4000u64, 0..4000u64), 0..20)
        ) {
            for share in shares(&surveys).into_iter().flatten() {
                prop_assert!((0.0..=1.0).contains(&share));
            }
        }
    }
}
